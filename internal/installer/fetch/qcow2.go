package fetch

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"syscall"

	"github.com/klauspost/compress/zstd"
	"github.com/lima-vm/go-qcow2reader/image/qcow2"

	"github.com/metalrun/metalrun/providers"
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
// it is kept whole in the installer's memory, and its checksum is known before anything is written.
func (i *Image) openQcow2(from *bufio.Reader) (err error) {
	header, _ := from.Peek(104)
	if err := checkQcow2(header); err != nil {
		return providers.Permanent(err)
	}
	if i.spool, err = os.CreateTemp("", "qcow2"); err != nil {
		return err
	}
	_ = os.Remove(i.spool.Name()) // it lasts until it is closed
	if _, err := from.WriteTo(i.spool); errors.Is(err, syscall.ENOSPC) {
		return providers.Permanent(errors.New("the qcow2 is larger than half of the machine's memory; convert it with qemu-img convert -O raw, which streams"))
	} else if err != nil {
		return err
	}
	if err := i.Verify(); err != nil {
		return err
	}

	supportZstd()
	disk, err := qcow2.Open(i.spool, nil)
	if err == nil {
		err = disk.Readable()
	}
	if err != nil {
		return providers.Permanent(fmt.Errorf("the qcow2 cannot be read: %w", err))
	}
	i.Reader = io.NewSectionReader(disk, 0, disk.Size())
	return nil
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
