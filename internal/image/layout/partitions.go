package layout

import (
	"fmt"
	"io"
	"slices"
)

// Partition is one partition's place on a disk, in bytes.
type Partition struct {
	Offset, Size int64
	// number and guid are set in a GPT only.
	number uint32
	guid   [16]byte
	// isESP means that its type is that of an EFI system partition, and isLinux that it is one of Linux's own.
	isESP, isLinux bool
}

const gptEFISystem = "C12A7328-F81F-11D2-BA4B-00A0C93EC93B"

// gptLinux lists the types that hold no FAT volume.
var gptLinux = []string{
	"0FC63DAF-8483-4772-8E79-3D69D8477DE4", // a file system
	"4F68BCE3-E8CD-4DB1-96E7-FBCAF984B709", // the root of amd64
	"B921B045-1DF0-41C3-AF44-4C6F280D3FAE", // the root of arm64
	"0657FD6D-A4AB-43C4-84E5-0933C84B4F4F", // swap
	"E6D6D379-F507-44C2-A23C-238F2A3DF928", // LVM
	"21686148-6449-6E6F-744E-656564454649", // GRUB's core for a BIOS
}

func guidText(guid []byte) string {
	return fmt.Sprintf("%08X-%04X-%04X-%X-%X", le.Uint32(guid), le.Uint16(guid[4:]), le.Uint16(guid[6:]), guid[8:10], guid[10:16])
}

// Partitions lists as much of each partition as lies on a disk. The disk is read for logical partitions.
func (t *Table) Partitions(disk io.ReaderAt, diskSize int64) []Partition {
	var found []Partition
	add := func(p Partition, first, count uint64) {
		sectors := uint64(diskSize / t.sector)
		if count == 0 || first >= sectors {
			return
		}
		p.Offset = int64(first) * t.sector
		p.Size = int64(min(count, sectors-first)) * t.sector
		found = append(found, p)
	}
	addFromMBR := func(entry mbrEntry, base uint64) {
		isLinux := slices.Contains([]byte{mbrSwap, mbrLinux, mbrLVM}, entry.kind())
		add(Partition{isESP: entry.kind() == mbrEFISystem, isLinux: isLinux}, base+uint64(entry.first()), uint64(entry.count()))
	}

	if t.isGPT() {
		for i, entry := range t.gptEntries() {
			if entry.first() == 0 {
				continue
			}
			kind := guidText(entry.kind())
			p := Partition{number: uint32(i + 1), guid: [16]byte(entry.guid())}
			p.isESP = kind == gptEFISystem
			p.isLinux = slices.Contains(gptLinux, kind)
			add(p, entry.first(), entry.count())
		}
		return found
	}
	for _, entry := range mbrEntries(t.head) {
		addFromMBR(entry, 0)
		if entry.kind() == mbrExtended || entry.kind() == mbrExtendedLBA {
			t.eachLogical(disk, uint64(entry.first()), addFromMBR)
		}
	}
	return found
}

// eachLogical visits what the extended partition at a sector holds. That is a chain of records, each
// with one partition and a link to the next.
func (t *Table) eachLogical(disk io.ReaderAt, start uint64, visit func(entry mbrEntry, base uint64)) {
	const maxPartitions = 256
	block := make([]byte, mib) // Go aligns one so large, as direct I/O needs
	at := start
	for range maxPartitions {
		if _, err := disk.ReadAt(block[:t.sector], int64(at)*t.sector); err != nil {
			return // a damaged table may point anywhere
		}
		record := mbrEntries(block)
		visit(record[0], at)
		next := start + uint64(record[1].first())
		if next <= at {
			return
		}
		at = next
	}
}
