package layout

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
)

// Boot is what a disk can boot by. A mode is left out only if the disk cannot boot in it.
type Boot struct {
	// Modes has "uefi", "bios", both, or neither if no loader was found.
	Modes []string
	// Architecture is "amd64", "arm64", or empty if it cannot be told.
	Architecture string
}

// Inspect looks for loaders in a disk's boot sector and in its FAT volumes. Firmware tries those of any type.
func (t *Table) Inspect(disk io.ReaderAt, diskSize int64) Boot {
	limited := ration(disk)
	var uefi, amd64, arm64 bool
	noteLoader := func(_ string, f file) {
		name := strings.ToLower(f.name)
		uefi = uefi || strings.HasSuffix(name, ".efi")
		amd64 = amd64 || strings.HasSuffix(name, "x64.efi")
		arm64 = arm64 || strings.HasSuffix(name, "aa64.efi")
	}
	for _, p := range t.Partitions(disk, diskSize) {
		v, err := openVolume(limited, p)
		if errors.Is(err, errNotFAT) && !p.isESP {
			continue
		}
		if err == nil {
			err = v.walk(noteLoader)
		}
		// Firmware may read what we cannot.
		if err != nil {
			uefi = true
		}
	}

	boot := Boot{Modes: t.modes(uefi)}
	// Only GRUB's boot sector is a sign: partitioning tools put x86 code on disks for any machine.
	amd64 = amd64 || bytes.Contains(t.bootCode(), []byte("GRUB"))
	switch {
	case amd64 && !arm64:
		boot.Architecture = "amd64"
	case arm64 && !amd64:
		boot.Architecture = "arm64"
	}
	return boot
}

// InspectHead is Inspect for a disk of which only the table is at hand.
func (t *Table) InspectHead() Boot {
	partitions := t.Partitions(bytes.NewReader(t.head), t.imageSize)
	surely := slices.ContainsFunc(partitions, func(p Partition) bool { return p.isESP })
	maybe := slices.ContainsFunc(partitions, func(p Partition) bool { return !p.isLinux })
	if !surely && !t.hasBootCode() {
		return Boot{}
	}
	return Boot{Modes: t.modes(maybe)}
}

func (t *Table) modes(uefi bool) []string {
	var modes []string
	if uefi {
		modes = append(modes, "uefi")
	}
	if t.hasBootCode() {
		modes = append(modes, "bios")
	}
	return modes
}

// bootCode is the part of the MBR before the disk's id.
func (t *Table) bootCode() []byte { return t.head[:440] }

// givingUp lists how boot sectors begin that load nothing: by calling the BIOS back, halting, or looping.
var givingUp = []string{"\xcd\x18", "\xcd\x19", "\xf4", "\xfa\xf4", "\xeb\xfe"}

// partedStart is how the code begins that parted gives every MBR. It starts the active partition.
const partedStart = "\xfa\xb8\x00\x10\x8e\xd0\xbc\x00\xb0"

func (t *Table) hasBootCode() bool {
	code := string(t.bootCode())
	switch {
	case strings.Trim(code, "\x00") == "":
		return false
	case slices.ContainsFunc(givingUp, func(start string) bool { return strings.HasPrefix(code, start) }):
		return false
	case strings.Contains(code, "This is not a bootable disk"):
		return false
	case strings.HasPrefix(code, partedStart):
		return slices.ContainsFunc(mbrEntries(t.head), mbrEntry.isActive)
	}
	return true
}
