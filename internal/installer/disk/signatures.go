package disk

import (
	"bytes"
	"cmp"
	"slices"
	"strings"
)

// extent is a partition's place on a disk, in bytes.
type extent struct{ offset, size int64 }

// read returns whole sectors from an offset, or zeros where the disk has none to give.
func (d Disk) read(offset int64) []byte {
	block := make([]byte, mib)
	_, _ = d.ReadAt(block, offset) // a damaged table may point anywhere
	return block
}

// partitions lists what a disk holds now. A table that cannot be read holds nothing.
func (d Disk) partitions() (found []extent) {
	add := func(first, count uint64) {
		if sectors := uint64(d.Size / d.Sector); count > 0 && first < sectors {
			found = append(found, extent{int64(first) * d.Sector, int64(min(count, sectors-first)) * d.Sector})
		}
	}
	t, err := parseTable(d.read(0), d.Sector)
	if err != nil {
		return nil
	}
	if t.header != nil {
		for entry := range slices.Chunk(t.entries, 128) {
			if first := le.Uint64(entry[32:]); first > 0 {
				add(first, le.Uint64(entry[40:])-first+1)
			}
		}
		return found
	}
	for entry := range slices.Chunk(t.head[mbrEntries:510], 16) {
		first := uint64(le.Uint32(entry[8:]))
		add(first, uint64(le.Uint32(entry[12:])))
		// An extended partition is a chain of records, each with one partition and a link to the next.
		for at, more := first, entry[4] == 0x05 || entry[4] == 0x0f; more && len(found) < 256; {
			record := d.read(int64(at) * d.Sector)[mbrEntries:]
			add(at+uint64(le.Uint32(record[8:])), uint64(le.Uint32(record[12:])))
			next := first + uint64(le.Uint32(record[16+8:]))
			at, more = next, next > at
		}
	}
	return found
}

// WipeSignatures zeroes both ends of a disk and of each partition on it. That is where partition tables
// and the labels of file systems, RAID and LVM are, and a new OS would assemble what it found there.
func WipeSignatures(d Disk) error {
	for _, part := range append([]extent{{0, d.Size}}, d.partitions()...) {
		zeros := make([]byte, mib)[:min(mib, part.size)]
		_, headErr := d.WriteAt(zeros, part.offset)
		_, tailErr := d.WriteAt(zeros, part.offset+part.size-int64(len(zeros)))
		if err := cmp.Or(headErr, tailErr); err != nil {
			return err
		}
	}
	return d.Sync()
}

// Labels lists the labels of a disk's FAT, ISO 9660, ext and XFS file systems.
func Labels(d Disk) (labels []string) {
	for _, part := range append([]extent{{0, d.Size}}, d.partitions()...) {
		block := d.read(part.offset)
		for _, kind := range []struct {
			magicAt      int
			magic        string
			labelAt, max int
		}{{82, "FAT32", 71, 11}, {54, "FAT1", 43, 11}, {32769, "CD001", 32808, 32}, {1080, "\x53\xef", 1144, 16}, {0, "XFSB", 108, 12}} {
			label := strings.Trim(string(block[kind.labelAt:][:kind.max]), " \x00")
			if bytes.HasPrefix(block[kind.magicAt:], []byte(kind.magic)) && label != "" && label != "NO NAME" {
				labels = append(labels, label)
			}
		}
	}
	return labels
}
