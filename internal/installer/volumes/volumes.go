// Package volumes finds the file systems on a disk, in its partitions and in LVM, and opens them without a write.
package volumes

import (
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/diskfs/go-diskfs/partition"
	"github.com/diskfs/go-diskfs/partition/gpt"
	"github.com/diskfs/go-diskfs/partition/mbr"
	"github.com/google/uuid"
)

var le = binary.LittleEndian

// Volume is a partition or a logical volume.
type Volume struct {
	// Partition counts from 1, and is 0 for a logical volume.
	Partition int
	InMBR     bool
	// ForBootEntries marks the partition that the Boot Loader Specification calls XBOOTLDR.
	ForBootEntries bool
	// A logical volume has a Group, a Name and the ids of both.
	Group, Name, GroupID, ID string

	// Offset and Size are its place on the disk, in bytes.
	Offset, Size int64
	// Kind is "ext4", "xfs" or "vfat", or "" for what cannot be read here.
	Kind, UUID, Label string
}

func (v Volume) String() string {
	if v.Partition == 0 {
		return "the logical volume " + v.Group + "/" + v.Name
	}
	return fmt.Sprint("partition ", v.Partition)
}

const xbootldr = "BC13C2FF-59E6-4262-A352-B275FD6F7172"

// List returns a disk's primary partitions, and those of their logical volumes that are in one piece.
func List(disk *os.File, sector int64) ([]Volume, error) {
	found, err := partitions(disk, sector)
	if err != nil {
		return nil, fmt.Errorf("read the partition table: %w", err)
	}
	for _, part := range found {
		logical, err := logicalVolumes(disk, part)
		if err != nil {
			return nil, fmt.Errorf("read LVM in %s: %w", part, err)
		}
		found = append(found, logical...)
	}
	for i := range found {
		if err := found[i].probe(disk); err != nil {
			return nil, fmt.Errorf("read %s: %w", found[i], err)
		}
	}
	return found, nil
}

func partitions(disk *os.File, sector int64) ([]Volume, error) {
	table, err := partition.Read(disk, int(sector), int(sector))
	if err != nil {
		return nil, err
	}
	var found []Volume
	switch table := table.(type) {
	case *gpt.Table:
		for _, part := range table.Partitions {
			found = append(found, Volume{
				Partition:      part.Index,
				ForBootEntries: strings.EqualFold(string(part.Type), xbootldr),
				Offset:         int64(part.Start) * sector,
				Size:           int64(part.End-part.Start+1) * sector,
			})
		}
	case *mbr.Table:
		for i, part := range table.Partitions {
			if part.Type != mbr.Empty {
				found = append(found, Volume{Partition: i + 1, InMBR: true, Offset: int64(part.Start) * sector, Size: int64(part.Size) * sector})
			}
		}
	}
	return found, nil
}

// probe reads a file system's superblock.
func (v *Volume) probe(disk io.ReaderAt) error {
	head := make([]byte, 2048)
	if _, err := disk.ReadAt(head[:min(int64(len(head)), v.Size)], v.Offset); err != nil {
		return err
	}
	text := func(at, size int) string { return strings.TrimRight(string(head[at:][:size]), "\x00 ") }
	id := func(at int) string { return uuid.UUID(head[at:][:16]).String() }
	serial := func(at int) string { return fmt.Sprintf("%04X-%04X", le.Uint16(head[at+2:]), le.Uint16(head[at:])) }
	switch {
	case text(0, 4) == "XFSB":
		v.Kind, v.UUID, v.Label = "xfs", id(32), text(108, 12)
	case text(82, 5) == "FAT32":
		v.Kind, v.UUID, v.Label = "vfat", serial(67), text(71, 11)
	case text(54, 4) == "FAT1":
		v.Kind, v.UUID, v.Label = "vfat", serial(39), text(43, 11)
	case le.Uint16(head[1080:]) == 0xef53:
		v.Kind, v.UUID, v.Label = "ext4", id(1128), text(1144, 16)
	}
	return nil
}
