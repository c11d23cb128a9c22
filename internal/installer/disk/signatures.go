package disk

import (
	"bytes"
	"strings"

	"github.com/metalrun/metalrun/internal/image/layout"
)

// read returns whole sectors from an offset, or zeros where the disk has none to give.
func (d Disk) read(offset int64) []byte {
	block := make([]byte, mib)
	_, _ = d.ReadAt(block, offset) // a damaged table may point anywhere
	return block
}

// wholeAndPartitions lists every place where a file system may begin. A table that cannot be read holds nothing.
func (d Disk) wholeAndPartitions() []layout.Partition {
	whole := []layout.Partition{{Size: d.Size}}
	table, err := layout.Parse(d.read(0), d.Sector)
	if err != nil {
		return whole
	}
	return append(whole, table.Partitions(d, d.Size)...)
}

// WipeSignatures zeroes both ends of a disk and of each partition on it. That is where partition tables
// and the labels of file systems, RAID and LVM are, and a new OS would assemble what it found there.
func WipeSignatures(d Disk) error {
	for _, part := range d.wholeAndPartitions() {
		zeros := make([]byte, mib)[:min(mib, part.Size)]
		// Each end is wiped even if the other cannot be, since a GPT at either may be enough to boot from.
		_, headErr := d.WriteAt(zeros, part.Offset)
		_, tailErr := d.WriteAt(zeros, part.Offset+part.Size-int64(len(zeros)))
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
		block := d.read(part.Offset)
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
