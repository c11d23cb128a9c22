package disk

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

// table edits the partition table in the first MiB of an image. It is ours because the table must stay
// in memory until the end, and every byte that we do not mean to change must stay as the image has it.
type table struct {
	head   []byte
	sector int64
	// header and entries are the GPT's parts of head, or nil for an MBR.
	header, entries []byte
	// imageSize is how far the image reaches, by its own table.
	imageSize int64
}

const mbrEntries = 446

func parseTable(head []byte, sector int64) (*table, error) {
	t := &table{head: head, sector: sector}
	if head[510] != 0x55 || head[511] != 0xaa {
		return nil, errors.New("the image has no partition table; it must be a raw or qcow2 image of a whole disk, plain or compressed with zstd, xz or gzip")
	}
	for _, imageSector := range []int64{512, 4096} {
		if string(head[imageSector:][:8]) == "EFI PART" {
			if imageSector != sector {
				return nil, fmt.Errorf("the image is made for %d-byte sectors, and the disk has %d-byte sectors", imageSector, sector)
			}
			return t, t.parseGPT()
		}
	}
	if sector != 512 {
		return nil, fmt.Errorf("the image has an MBR for 512-byte sectors, and the disk has %d-byte sectors", sector)
	}
	for entry := range slices.Chunk(head[mbrEntries:510], 16) {
		if entry[4] != 0 {
			t.imageSize = max(t.imageSize, (int64(le.Uint32(entry[8:]))+int64(le.Uint32(entry[12:])))*sector)
		}
	}
	if t.imageSize == 0 {
		return nil, errors.New("the image has no partitions")
	}
	return t, nil
}

func (t *table) parseGPT() error {
	damaged := errors.New("the image's GPT is damaged, or does not lie within its first MiB")
	h := t.head[t.sector:][:t.sector]
	headerSize, backup, first := int64(le.Uint32(h[12:])), le.Uint64(h[32:]), le.Uint64(h[72:])
	count, entrySize := int64(le.Uint32(h[80:])), int64(le.Uint32(h[84:]))
	if headerSize < 92 || headerSize > t.sector || backup > 1<<48 || first < 2 || first > mib || entrySize != 128 ||
		int64(first)*t.sector+count*entrySize > mib-t.sector {
		return damaged
	}
	t.header, t.entries = h[:headerSize], t.head[int64(first)*t.sector:][:count*entrySize]
	t.imageSize = int64(backup+1) * t.sector
	if stored := slices.Clone(t.header); !bytes.Equal(stored, t.seal(slices.Clone(t.header))) {
		return damaged
	}
	for entry := range slices.Chunk(t.entries, 128) {
		if le.Uint64(entry[40:]) >= backup {
			return damaged
		}
	}
	return nil
}

// seal brings a GPT header's two checksums up to date.
func (t *table) seal(header []byte) []byte {
	le.PutUint32(header[88:], crc32.ChecksumIEEE(t.entries))
	le.PutUint32(header[16:], 0)
	le.PutUint32(header[16:], crc32.ChecksumIEEE(header))
	return header
}

// reach is how much of a disk the table can address.
func (t *table) reach(diskSize int64) int64 {
	if t.header == nil {
		return min(diskSize, 1<<32*t.sector)
	}
	return diskSize
}

// basicData is the GPT type of a FAT partition, in its byte order on disk.
var basicData = []byte{0xa2, 0xa0, 0xd0, 0xeb, 0xe5, 0xb9, 0x33, 0x44, 0x87, 0xc0, 0x68, 0xb6, 0xb7, 0x26, 0x99, 0xc7}

// addSeed adds a FAT partition.
func (t *table) addSeed(offset, size int64) error {
	first, count := offset/t.sector, size/t.sector
	for entry := range slices.Chunk(t.entries, 128) {
		if bytes.Equal(entry[:16], make([]byte, 16)) {
			clear(entry)
			copy(entry, basicData)
			_, _ = rand.Read(entry[16:32])
			le.PutUint64(entry[32:], uint64(first))
			le.PutUint64(entry[40:], uint64(first+count-1))
			copy(entry[56:], "C\x00I\x00D\x00A\x00T\x00A\x00")
			return nil
		}
	}
	for entry := range slices.Chunk(t.head[mbrEntries:510], 16) {
		if t.header == nil && entry[4] == 0 {
			copy(entry, []byte{0, 0xfe, 0xff, 0xff, 0x0c, 0xfe, 0xff, 0xff})
			le.PutUint32(entry[8:], uint32(first))
			le.PutUint32(entry[12:], uint32(count))
			return nil
		}
	}
	return errors.New("the image's partition table has no free slot for the cloud-init seed")
}

// stretch makes a GPT cover the whole disk, and returns the disk's last MiB with the backup in it.
func (t *table) stretch(diskSize int64) []byte {
	tail := make([]byte, mib)
	if t.header == nil {
		return tail
	}
	last, entrySectors := diskSize/t.sector-1, (int64(len(t.entries))+t.sector-1)/t.sector
	le.PutUint64(t.header[32:], uint64(last))
	le.PutUint64(t.header[48:], uint64(last-entrySectors-1))
	backup := slices.Clone(t.seal(t.header))
	le.PutUint64(backup[24:], uint64(last))
	le.PutUint64(backup[32:], 1)
	le.PutUint64(backup[72:], uint64(last-entrySectors))
	copy(tail[mib-(entrySectors+1)*t.sector:], t.entries)
	copy(tail[mib-t.sector:], t.seal(backup))
	if protective := t.head[mbrEntries:]; protective[4] == 0xee && protective[16+4] == 0 {
		le.PutUint32(protective[12:], uint32(min(last, math.MaxUint32)))
	}
	return tail
}
