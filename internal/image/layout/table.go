// Package layout reads what is on a whole disk: its partition table, and what it can boot by.
package layout

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"slices"
)

var le = binary.LittleEndian

const (
	mib = 1 << 20
	// HeadSize is how much of a disk's start Parse takes.
	HeadSize = mib
	// SeedSize is the size of the volume that the installer adds for cloud-init.
	SeedSize = 34 * mib
)

// Table edits the partition table in the first MiB of an image. It is ours because the table must stay
// in memory until the end, and every byte that we do not mean to change must stay as the image has it.
type Table struct {
	head   []byte
	sector int64
	// header and entries are the GPT's parts of head, or nil for an MBR.
	header, entries []byte
	// imageSize is how far the image reaches, by its own table.
	imageSize int64
}

func (t *Table) isGPT() bool { return t.header != nil }

// Head is the disk's first MiB, with the changes so far.
func (t *Table) Head() []byte { return t.head }

// ImageSize is how far the image reaches, by its own table.
func (t *Table) ImageSize() int64 { return t.imageSize }

// SectorSize returns the sector size that the table in a disk's head is made for.
func SectorSize(head []byte) int64 {
	if !hasGPTAt(head, 512) && hasGPTAt(head, 4096) {
		return 4096
	}
	return 512
}

func hasGPTAt(start []byte, offset int64) bool {
	return int64(len(start)) > offset && bytes.HasPrefix(start[offset:], []byte("EFI PART"))
}

// BeginsDisk tells the start of a disk from those of kernels and FAT volumes, which have an MBR's signature too.
func BeginsDisk(start []byte) bool {
	if len(start) < 512 || string(start[mbrSignatureAt:][:2]) != "\x55\xaa" {
		return false
	}
	if hasGPTAt(start, 512) || hasGPTAt(start, 4096) {
		return true
	}
	entries := mbrEntries(start)
	isText := func(e mbrEntry) bool { return e[0] != 0 && !e.isActive() }
	isPartition := func(e mbrEntry) bool { return e.kind() != mbrUnused && e.first() > 0 && e.count() > 0 }
	return slices.ContainsFunc(entries, isPartition) && !slices.ContainsFunc(entries, isText)
}

// Parse reads the table in a disk's first MiB, which it keeps and edits.
func Parse(head []byte, sector int64) (*Table, error) {
	t := &Table{head: head, sector: sector}
	if string(head[mbrSignatureAt:][:2]) != "\x55\xaa" {
		return nil, errors.New("the image has no partition table; " +
			"it must be a raw or qcow2 image of a whole disk, plain or compressed with zstd, xz, gzip or bzip2")
	}
	for _, imageSector := range []int64{512, 4096} {
		if !hasGPTAt(head, imageSector) {
			continue
		}
		if imageSector != sector {
			return nil, fmt.Errorf("the image is made for %d-byte sectors, and the disk has %d-byte sectors", imageSector, sector)
		}
		if err := t.parseGPT(); err != nil {
			return nil, err
		}
		return t, nil
	}
	if sector != 512 {
		return nil, fmt.Errorf("the image has an MBR for 512-byte sectors, and the disk has %d-byte sectors", sector)
	}
	for _, entry := range mbrEntries(head) {
		if entry.kind() != mbrUnused {
			end := int64(entry.first()) + int64(entry.count())
			t.imageSize = max(t.imageSize, end*sector)
		}
	}
	if t.imageSize == 0 {
		return nil, errors.New("the image has no partitions")
	}
	return t, nil
}

func (t *Table) parseGPT() error {
	damaged := errors.New("the image's GPT is damaged, or does not lie within its first MiB")
	header := t.head[t.sector:][:t.sector]
	headerSize := int64(le.Uint32(header[gptHeaderSizeAt:]))
	if headerSize < gptMinHeaderSize || headerSize > t.sector {
		return damaged
	}
	backupSector := le.Uint64(header[gptOtherSectorAt:])
	if backupSector > 1<<48 {
		return damaged
	}
	entriesSector := le.Uint64(header[gptEntriesSectorAt:])
	if entriesSector < 2 || entriesSector > mib {
		return damaged
	}
	if le.Uint32(header[gptEntrySizeAt:]) != gptEntrySize {
		return damaged
	}
	entriesAt := int64(entriesSector) * t.sector
	entriesSize := int64(le.Uint32(header[gptEntryCountAt:])) * gptEntrySize
	if entriesAt+entriesSize > mib-t.sector {
		return damaged
	}
	t.header = header[:headerSize]
	t.entries = t.head[entriesAt:][:entriesSize]
	t.imageSize = int64(backupSector+1) * t.sector

	resealed := slices.Clone(t.header)
	t.seal(resealed)
	if !bytes.Equal(t.header, resealed) {
		return damaged
	}
	for _, entry := range t.gptEntries() {
		if entry.last() >= backupSector {
			return damaged
		}
	}
	return nil
}

// seal brings a GPT header's two checksums up to date.
func (t *Table) seal(header []byte) {
	le.PutUint32(header[gptEntriesChecksumAt:], crc32.ChecksumIEEE(t.entries))
	le.PutUint32(header[gptHeaderChecksumAt:], 0)
	le.PutUint32(header[gptHeaderChecksumAt:], crc32.ChecksumIEEE(header))
}

// SeedOffset is where on a disk the seed goes: at the end of what the table can address, before a last whole
// MiB that is left for the GPT's backup. The image must end by there.
func (t *Table) SeedOffset(diskSize, seedSize int64) int64 {
	const mbrMaxSectors = 1 << 32
	if !t.isGPT() {
		diskSize = min(diskSize, mbrMaxSectors*t.sector)
	}
	return (diskSize/mib-1)*mib - seedSize
}

// MinDiskSize is the size of the smallest disk whose SeedOffset leaves room for an image.
func MinDiskSize(imageSize int64) int64 {
	return (imageSize+mib-1)/mib*mib + SeedSize + mib
}

// CheckWhole refuses an image that ends before its table says.
func (t *Table) CheckWhole(size int64) error {
	// A last sector is padded when it is written.
	if size+t.sector <= t.imageSize {
		return fmt.Errorf("the image ends at %d bytes, and its partition table says %d; it was cut short", size, t.imageSize)
	}
	return nil
}

// CheckFreeSlot refuses a table that the seed cannot be added to.
func (t *Table) CheckFreeSlot() error {
	trial, err := Parse(slices.Clone(t.head), t.sector)
	if err != nil {
		return err
	}
	return trial.AddSeed(mib, mib)
}

// basicData is the GPT type of a FAT partition, in its byte order on disk.
var basicData = []byte{0xa2, 0xa0, 0xd0, 0xeb, 0xe5, 0xb9, 0x33, 0x44, 0x87, 0xc0, 0x68, 0xb6, 0xb7, 0x26, 0x99, 0xc7}

// AddSeed adds a FAT partition.
func (t *Table) AddSeed(offset, size int64) error {
	first := offset / t.sector
	count := size / t.sector
	if t.isGPT() {
		return t.addToGPT(first, count)
	}
	return t.addToMBR(first, count)
}

var errNoFreeSlot = errors.New("the image's partition table has no free slot for the cloud-init seed")

func (t *Table) addToGPT(first, count int64) error {
	unused := make([]byte, 16)
	for _, entry := range t.gptEntries() {
		if !bytes.Equal(entry.kind(), unused) {
			continue
		}
		clear(entry)
		copy(entry.kind(), basicData)
		_, _ = rand.Read(entry.guid())
		entry.setFirst(uint64(first))
		entry.setLast(uint64(first + count - 1))
		copy(entry.name(), "C\x00I\x00D\x00A\x00T\x00A\x00")
		return nil
	}
	return errNoFreeSlot
}

func (t *Table) addToMBR(first, count int64) error {
	for _, entry := range mbrEntries(t.head) {
		if entry.kind() != mbrUnused {
			continue
		}
		// Not bootable, and with both ends beyond what cylinders and heads can address.
		copy(entry, []byte{0, 0xfe, 0xff, 0xff, mbrFAT32, 0xfe, 0xff, 0xff})
		entry.setFirst(uint32(first))
		entry.setCount(uint32(count))
		return nil
	}
	return errNoFreeSlot
}

// Stretch makes a GPT cover the whole disk, and returns the disk's last MiB with the backup in it.
func (t *Table) Stretch(diskSize int64) []byte {
	tail := make([]byte, mib)
	if !t.isGPT() {
		return tail
	}
	last := diskSize/t.sector - 1
	entrySectors := (int64(len(t.entries)) + t.sector - 1) / t.sector
	le.PutUint64(t.header[gptOtherSectorAt:], uint64(last))
	le.PutUint64(t.header[gptLastUsableAt:], uint64(last-entrySectors-1))
	t.seal(t.header)

	backup := slices.Clone(t.header)
	le.PutUint64(backup[gptOwnSectorAt:], uint64(last))
	le.PutUint64(backup[gptOtherSectorAt:], 1)
	le.PutUint64(backup[gptEntriesSectorAt:], uint64(last-entrySectors))
	t.seal(backup)
	copy(tail[mib-(entrySectors+1)*t.sector:], t.entries)
	copy(tail[mib-t.sector:], backup)

	// A hybrid MBR, which has more than the protective entry, stays as it is.
	mbr := mbrEntries(t.head)
	if mbr[0].kind() == mbrProtective && mbr[1].kind() == mbrUnused {
		mbr[0].setCount(uint32(min(last, math.MaxUint32)))
	}
	return tail
}
