package fetch

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"sync"

	"github.com/klauspost/compress/zstd"
	"github.com/lima-vm/go-qcow2reader/image/qcow2"

	"github.com/metalrun/metalrun/internal/fault"
)

const qcow2Magic = "QFI\xfb"

// The size of a qcow2's header, and where it keeps its fields.
const (
	qcow2HeaderSize    = 104
	qcow2VersionAt     = 4
	qcow2BackingFileAt = 8
	qcow2DiskSizeAt    = 24
	qcow2FeaturesAt    = 72
)

var supportZstd = sync.OnceFunc(func() {
	qcow2.SetDecompressor(qcow2.CompressionTypeZstd, func(from io.Reader) (io.ReadCloser, error) {
		decoder, err := zstd.NewReader(from, zstd.WithDecoderConcurrency(1))
		if err != nil {
			return nil, err
		}
		return decoder.IOReadCloser(), nil
	})
})

// openQcow2 turns the image into the disk that it describes. A qcow2 cannot be read front to back, so
// it is spooled. If it fits in memory, its checksum is known before anything is written.
func (i *Image) openQcow2(from *bufio.Reader, memory int64) error {
	header, _ := from.Peek(qcow2HeaderSize) // checkQcow2 refuses a short one
	if err := checkQcow2(header); err != nil {
		return fault.Permanent(err)
	}
	diskSize := int64(min(binary.BigEndian.Uint64(header[qcow2DiskSizeAt:]), 1<<60))
	i.Needs = (diskSize + spoolBlock - 1) / spoolBlock * spoolBlock

	memoryBlocks := memory / spoolBlock
	i.spool = &spool{from: from, maxMemory: int(memoryBlocks), scratchStart: i.Needs, cached: make([]byte, spoolBlock)}
	if err := i.spool.extend(memoryBlocks * spoolBlock); err != nil {
		return err
	}
	if i.spool.ended {
		if err := i.Verify(); err != nil {
			return err
		}
	} else {
		unread := max(i.source.total-i.spool.size, 0)
		i.Needs += unread + spoolBlock
	}

	disk, err := readQcow2(i.spool)
	if err != nil {
		return fault.Permanent(fmt.Errorf("the qcow2 cannot be read: %w", err))
	}
	i.Reader = disk
	return nil
}

func readQcow2(file io.ReaderAt) (io.Reader, error) {
	supportZstd()
	disk, err := qcow2.Open(file, nil)
	if err != nil {
		return nil, err
	}
	if err := disk.Readable(); err != nil {
		return nil, err
	}
	return io.NewSectionReader(disk, 0, disk.Size()), nil
}

// Overflow gives a qcow2 that is too large for memory a place for the rest.
func (i *Image) Overflow(to Scratch) {
	if i.spool != nil {
		i.spool.scratch = to
	}
}

// checkQcow2 refuses an image that refers to other files, before a library can look for them.
func checkQcow2(header []byte) error {
	const externalData = 1 << 2
	be := binary.BigEndian
	switch {
	case len(header) < qcow2HeaderSize:
		return errors.New("the qcow2 is cut short")
	case be.Uint64(header[qcow2BackingFileAt:]) != 0:
		return errors.New("the qcow2 has a backing file; flatten it with qemu-img convert")
	case be.Uint32(header[qcow2VersionAt:]) >= 3 && be.Uint64(header[qcow2FeaturesAt:])&externalData != 0:
		return errors.New("the qcow2 has an external data file; flatten it with qemu-img convert")
	}
	return nil
}
