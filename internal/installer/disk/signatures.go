package disk

import (
	"bytes"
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
func (d Disk) partitions() []extent {
	t, err := parseTable(d.read(0), d.Sector)
	if err != nil {
		return nil
	}
	var found []extent
	if t.isGPT() {
		for _, entry := range t.gptEntries() {
			if entry.first() > 0 {
				found = d.appendExtent(found, entry.first(), entry.count())
			}
		}
		return found
	}
	for _, entry := range mbrEntries(t.head) {
		found = d.appendExtent(found, uint64(entry.first()), uint64(entry.count()))
		if entry.kind() == mbrExtended || entry.kind() == mbrExtendedLBA {
			found = d.appendLogical(found, uint64(entry.first()))
		}
	}
	return found
}

// appendLogical appends what the extended partition at a sector holds. That is a chain of records, each
// with one partition and a link to the next.
func (d Disk) appendLogical(found []extent, start uint64) []extent {
	const maxPartitions = 256
	at := start
	for len(found) < maxPartitions {
		record := mbrEntries(d.read(int64(at) * d.Sector))
		partition, link := record[0], record[1]
		found = d.appendExtent(found, at+uint64(partition.first()), uint64(partition.count()))
		next := start + uint64(link.first())
		if next <= at {
			break
		}
		at = next
	}
	return found
}

// appendExtent appends as much of a run of sectors as lies on the disk.
func (d Disk) appendExtent(found []extent, first, count uint64) []extent {
	sectors := uint64(d.Size / d.Sector)
	if count == 0 || first >= sectors {
		return found
	}
	count = min(count, sectors-first)
	return append(found, extent{offset: int64(first) * d.Sector, size: int64(count) * d.Sector})
}

// wholeAndPartitions lists every place where a file system may begin.
func (d Disk) wholeAndPartitions() []extent {
	whole := extent{offset: 0, size: d.Size}
	return append([]extent{whole}, d.partitions()...)
}

// WipeSignatures zeroes both ends of a disk and of each partition on it. That is where partition tables
// and the labels of file systems, RAID and LVM are, and a new OS would assemble what it found there.
func WipeSignatures(d Disk) error {
	for _, part := range d.wholeAndPartitions() {
		zeros := make([]byte, mib)[:min(mib, part.size)]
		// Each end is wiped even if the other cannot be, since a GPT at either may be enough to boot from.
		_, headErr := d.WriteAt(zeros, part.offset)
		_, tailErr := d.WriteAt(zeros, part.offset+part.size-int64(len(zeros)))
		if headErr != nil {
			return headErr
		}
		if tailErr != nil {
			return tailErr
		}
	}
	return d.Sync()
}

// fileSystems says how each kind is recognised, and where it keeps its label.
var fileSystems = []struct {
	magic                       string
	magicAt, labelAt, labelSize int
}{
	{magic: "FAT32", magicAt: 82, labelAt: 71, labelSize: 11},
	{magic: "FAT1", magicAt: 54, labelAt: 43, labelSize: 11},         // FAT12 and FAT16
	{magic: "CD001", magicAt: 32769, labelAt: 32808, labelSize: 32},  // ISO 9660
	{magic: "\x53\xef", magicAt: 1080, labelAt: 1144, labelSize: 16}, // ext
	{magic: "XFSB", magicAt: 0, labelAt: 108, labelSize: 12},
}

// Labels lists the labels of a disk's FAT, ISO 9660, ext and XFS file systems.
func Labels(d Disk) (labels []string) {
	for _, part := range d.wholeAndPartitions() {
		block := d.read(part.offset)
		for _, kind := range fileSystems {
			if !bytes.HasPrefix(block[kind.magicAt:], []byte(kind.magic)) {
				continue
			}
			label := strings.Trim(string(block[kind.labelAt:][:kind.labelSize]), " \x00")
			if label != "" && label != "NO NAME" {
				labels = append(labels, label)
			}
		}
	}
	return labels
}
