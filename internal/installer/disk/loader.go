package disk

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/diskfs/go-diskfs/backend/file"
	"github.com/diskfs/go-diskfs/filesystem/fat12"
	"github.com/diskfs/go-diskfs/filesystem/fat16"
	"github.com/diskfs/go-diskfs/filesystem/fat32"
	textunicode "golang.org/x/text/encoding/unicode"
)

// Loader is the program that UEFI firmware starts an OS with, and the partition that it is in.
type Loader struct {
	// Path is within the partition, with backslashes.
	Path         string
	Partition    uint32
	First, Count uint64
	GUID         [16]byte
}

// efiSystem is the GPT type of an EFI system partition, in its byte order on disk.
var efiSystem = []byte{0x28, 0x73, 0x2a, 0xc1, 0x1f, 0xf8, 0xd2, 0x11, 0xba, 0x4b, 0x00, 0xa0, 0xc9, 0x3e, 0xc9, 0x3b}

// FindLoader looks in a disk's EFI system partition for the loader that a BOOT*.CSV names, and then for
// the fallback one. arch is "X64" or "AA64". The disk must not be open for direct I/O.
func FindLoader(d Disk, arch string) (Loader, error) {
	t, err := parseTable(d.read(0), d.Sector)
	if err != nil {
		return Loader{}, err
	}
	for i, entry := range t.gptEntries() {
		if !bytes.Equal(entry.kind(), efiSystem) {
			continue
		}
		l := Loader{Partition: uint32(i + 1), First: entry.first(), Count: entry.count(), GUID: [16]byte(entry.guid())}
		volume, err := openFAT(d, extent{offset: int64(l.First) * d.Sector, size: int64(l.Count) * d.Sector})
		if err != nil {
			return l, fmt.Errorf("read the EFI system partition: %w", err)
		}
		l.Path = loaderPath(volume, arch)
		if l.Path == "" {
			return l, fmt.Errorf("the EFI system partition has no BOOT%s.CSV and no EFI/BOOT/BOOT%[1]s.EFI", arch)
		}
		return l, nil
	}
	return Loader{}, errors.New("the image has no GPT with an EFI system partition")
}

func openFAT(d Disk, part extent) (fs.FS, error) {
	storage := file.New(d.File, true)
	if volume, err := fat32.Read(storage, part.size, part.offset, d.Sector); err == nil {
		return volume, nil
	}
	if volume, err := fat16.Read(storage, part.size, part.offset, d.Sector); err == nil {
		return volume, nil
	}
	return fat12.Read(storage, part.size, part.offset, d.Sector)
}

func loaderPath(volume fs.FS, arch string) string {
	vendors, _ := fs.ReadDir(volume, "EFI")
	for _, vendor := range vendors {
		list, err := fs.ReadFile(volume, "EFI/"+vendor.Name()+"/BOOT"+arch+".CSV")
		if err != nil {
			continue
		}
		decoder := textunicode.UTF16(textunicode.LittleEndian, textunicode.UseBOM).NewDecoder()
		list, _ = decoder.Bytes(list)
		if name, _, ok := strings.Cut(string(list), ","); ok {
			return `\EFI\` + vendor.Name() + `\` + name
		}
	}
	if _, err := fs.ReadFile(volume, "EFI/BOOT/BOOT"+arch+".EFI"); err != nil {
		return ""
	}
	return `\EFI\BOOT\BOOT` + arch + ".EFI"
}
