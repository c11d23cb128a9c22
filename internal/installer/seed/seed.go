// Package seed makes the CIDATA volume from which a new OS's cloud-init learns who it is.
package seed

import (
	"crypto/ed25519"
	"encoding/pem"
	"io"
	"os"
	"strings"

	diskfs "github.com/diskfs/go-diskfs"
	godisk "github.com/diskfs/go-diskfs/disk"
	"github.com/diskfs/go-diskfs/filesystem"
	"golang.org/x/crypto/ssh"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// Seed is a FAT volume, and the public half of the host key that was made for it.
type Seed struct {
	Volume  []byte
	HostKey string
	// Warnings name what had to be left out.
	Warnings []string
}

// New makes a seed from the files that the edge serves for the machine.
func New(served Files, task *v1.WriteImageTask, bootMAC string, sector int64) (*Seed, error) {
	key, err := NewHostKey()
	if err != nil {
		return nil, err
	}
	files, warnings, err := Compose(served, task, bootMAC, key)
	if err != nil {
		return nil, err
	}
	image, err := volume(sector, map[string]string{
		"meta-data":      files.MetaData,
		"user-data":      files.UserData,
		"vendor-data":    files.VendorData,
		"network-config": files.NetworkConfig,
	})
	if err != nil {
		return nil, err
	}
	return &Seed{Volume: image, HostKey: key.Public, Warnings: warnings}, nil
}

// NewHostKey makes an Ed25519 key.
func NewHostKey() (HostKey, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return HostKey{}, err
	}
	publicKey, err := ssh.NewPublicKey(public)
	if err != nil {
		return HostKey{}, err
	}
	privateKey, err := ssh.MarshalPrivateKey(private, "")
	if err != nil {
		return HostKey{}, err
	}
	return HostKey{
		Private: string(pem.EncodeToMemory(privateKey)),
		Public:  strings.TrimSpace(string(ssh.MarshalAuthorizedKey(publicKey))),
	}, nil
}

// volumeSize gives FAT32 the clusters that it must have. With fewer, some readers take it for FAT16.
const volumeSize = 34 << 20

func volume(sector int64, files map[string]string) ([]byte, error) {
	dir, err := os.MkdirTemp("", "seed")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	image, err := diskfs.Create(dir+"/cidata", volumeSize, diskfs.SectorSize(sector))
	if err != nil {
		return nil, err
	}
	defer image.Close()
	fat, err := image.CreateFilesystem(godisk.FilesystemSpec{FSType: filesystem.TypeFat32, VolumeLabel: "CIDATA"})
	if err != nil {
		return nil, err
	}
	for name, content := range files {
		if content == "" {
			continue // the library would write it wrongly, and cloud-init needs no vendor-data
		}
		file, err := fat.OpenFile("/"+name, os.O_CREATE|os.O_RDWR)
		if err != nil {
			return nil, err
		}
		if _, err := io.WriteString(file, content); err != nil {
			return nil, err
		}
	}
	return os.ReadFile(dir + "/cidata")
}
