package layout

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"golang.org/x/text/encoding/unicode"
)

// Loader is the program that UEFI firmware starts an OS with, and the partition that it is in.
type Loader struct {
	// Path is within the partition, with backslashes.
	Path         string
	Partition    uint32
	First, Count uint64
	GUID         [16]byte
}

// FindLoader looks in a disk's EFI system partition for the loader that a BOOT*.CSV names, and then for
// the fallback one. arch is "X64" or "AA64".
func (t *Table) FindLoader(disk io.ReaderAt, diskSize int64, arch string) (Loader, error) {
	for _, p := range t.Partitions(disk, diskSize) {
		if !p.isESP || !t.isGPT() {
			continue
		}
		l := Loader{Partition: p.number, First: uint64(p.Offset / t.sector), Count: uint64(p.Size / t.sector), GUID: p.guid}
		v, err := openVolume(ration(disk), p)
		if err != nil {
			return l, fmt.Errorf("read the EFI system partition: %w", err)
		}
		l.Path = v.loaderPath(arch)
		if l.Path == "" {
			return l, fmt.Errorf("the EFI system partition has no BOOT%s.CSV and no EFI/BOOT/BOOT%[1]s.EFI", arch)
		}
		return l, nil
	}
	return Loader{}, errors.New("the image has no GPT with an EFI system partition")
}

func (v *volume) loaderPath(arch string) string {
	fallbackPath := `\EFI\BOOT\BOOT` + arch + ".EFI"
	var named, fallback string
	// What can be read of a damaged volume may still hold the loader.
	_ = v.walk(func(path string, f file) {
		if strings.EqualFold(path, fallbackPath) {
			fallback = fallbackPath
		}
		inEFI := strings.HasPrefix(strings.ToUpper(path), `\EFI\`)
		if named != "" || !inEFI || !strings.EqualFold(f.name, "BOOT"+arch+".CSV") {
			return
		}
		if name := v.firstListed(f); name != "" {
			named = strings.TrimSuffix(path, f.name) + name
		}
	})
	if named != "" {
		return named
	}
	return fallback
}

// firstListed returns the first loader in one of shim's lists, or nothing if that cannot be read.
func (v *volume) firstListed(list file) string {
	wide, err := v.read(list)
	if err != nil {
		return ""
	}
	text, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Bytes(wide)
	if err != nil {
		return ""
	}
	name, _, ok := strings.Cut(string(text), ",")
	if !ok {
		return ""
	}
	return name
}
