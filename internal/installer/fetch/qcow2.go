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
	header, _ := from.Peek(104)
	if err := checkQcow2(header); err != nil {
		return fault.Permanent(err)
	}
	i.Needs = (int64(min(binary.BigEndian.Uint64(header[24:]), 1<<60)) + spoolBlock - 1) / spoolBlock * spoolBlock
	i.spool = &spool{from: from, maxMemory: int(memory / spoolBlock), scratchStart: i.Needs, cached: make([]byte, spoolBlock)}
	err := i.spool.extend(memory / spoolBlock * spoolBlock)
	if err == nil && i.spool.ended {
		err = i.Verify()
	}
	if err != nil {
		return err
	}
	if !i.spool.ended {
		i.Needs += max(i.source.total-i.spool.size, 0) + spoolBlock
	}
	supportZstd()
	disk, err := qcow2.Open(i.spool, nil)
	if err == nil {
		err = disk.Readable()
	}
	if err != nil {
		return fault.Permanent(fmt.Errorf("the qcow2 cannot be read: %w", err))
	}
	i.Reader = io.NewSectionReader(disk, 0, disk.Size())
	return nil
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
	switch be := binary.BigEndian; {
	case len(header) < 104:
		return errors.New("the qcow2 is cut short")
	case be.Uint64(header[8:]) != 0:
		return errors.New("the qcow2 has a backing file; flatten it with qemu-img convert")
	case be.Uint32(header[4:]) >= 3 && be.Uint64(header[72:])&externalData != 0:
		return errors.New("the qcow2 has an external data file; flatten it with qemu-img convert")
	}
	return nil
}
