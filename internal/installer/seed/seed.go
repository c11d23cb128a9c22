// Package seed makes the CIDATA volume from which a new OS's cloud-init learns who it is.
package seed

import (
	"crypto/ed25519"
	"crypto/rand"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	diskfs "github.com/diskfs/go-diskfs"
	godisk "github.com/diskfs/go-diskfs/disk"
	"github.com/diskfs/go-diskfs/filesystem"
	"golang.org/x/crypto/ssh"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/netplan"
)

// Seed is a FAT volume, and the public half of the host key that was made for it.
type Seed struct {
	Volume  []byte
	HostKey string
}

// New makes a seed. edgeURL is where the machine's cloud-init files are, and ends with a slash.
func New(task *v1.WriteImageTask, bootMAC, edgeURL string, sector int64) (*Seed, error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	publicKey, publicErr := ssh.NewPublicKey(public)
	privateKey, privateErr := ssh.MarshalPrivateKey(private, "")
	if err := errors.Join(publicErr, privateErr); err != nil {
		return nil, err
	}
	s := &Seed{HostKey: strings.TrimSpace(string(ssh.MarshalAuthorizedKey(publicKey)))}
	s.Volume, err = volume(sector, map[string]string{
		"meta-data":      fmt.Sprintf("instance-id: %+q\nlocal-hostname: %+q\n", task.GetInstanceId(), task.GetHostname()),
		"network-config": string(netplan.Render(task.GetNetwork(), []string{bootMAC})),
		"user-data":      userData(task, edgeURL, string(pem.EncodeToMemory(privateKey)), s.HostKey),
		"vendor-data":    "#include-once\n" + edgeURL + "vendor-data\n",
	})
	return s, err
}

// accessHook makes the executor's account. It is a boot hook, and not cloud-config, because an operator's
// "users", "runcmd" or "write_files" would replace ours.
const accessHook = `#cloud-boothook
#!/bin/sh
user=%s key=%s
id "$user" >/dev/null 2>&1 || useradd --system --create-home --shell /bin/sh --password '*' "$user"
home=$(getent passwd "$user" | cut -d: -f6)
grep -qsF "$key" "$home/.ssh/authorized_keys" || {
	mkdir -p -m 700 "$home/.ssh"
	echo "$key" >>"$home/.ssh/authorized_keys"
	chown -R "$user:" "$home/.ssh"
	! command -v restorecon >/dev/null || restorecon -R "$home"
}
[ -e /etc/sudoers.d/metalrun ] || {
	mkdir -p /etc/sudoers.d
	(umask 337; echo "$user ALL=(ALL) NOPASSWD:ALL" >/etc/sudoers.d/metalrun)
}
`

// userData puts the operator's between the executor's access and the host key. cloud-init lets a later
// part replace a key of an earlier one, so the pinned key stands. The operator's is fetched once, so
// that later boots do not need the edge.
func userData(task *v1.WriteImageTask, edgeURL, privateKey, publicKey string) string {
	word := func(text string) string { return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'" }
	boundary := rand.Text()
	text := "Content-Type: multipart/mixed; boundary=" + boundary + "\nMIME-Version: 1.0\n"
	for i, part := range [][2]string{
		{"text/cloud-boothook", fmt.Sprintf(accessHook, word(task.GetSshUser()), word(task.GetSshAuthorizedKey()))},
		{"text/x-include-once-url", "#include-once\n" + edgeURL + "user-data\n"},
		{"text/cloud-config", fmt.Sprintf("#cloud-config\nssh_keys:\n  ed25519_private: %+q\n  ed25519_public: %+q\n", privateKey, publicKey)},
	} {
		text += fmt.Sprintf("\n--%s\nContent-Type: %s\nContent-Disposition: attachment; filename=\"metalrun-%d\"\n\n%s", boundary, part[0], i, part[1])
	}
	return text + "\n--" + boundary + "--\n"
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
