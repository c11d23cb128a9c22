package unpack

import (
	"bytes"
	"context"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/metalrun/metalrun/internal/image/layout"
)

const (
	// BlockSize is the unit in which a disk is told apart into data and zeros.
	BlockSize = 1 << 20
	// MaxZeros bounds a piece of zeros, so that progress shows and a cancel is soon noticed.
	MaxZeros = 256 * BlockSize
)

// Piece is a range of a disk that begins at a whole block. Only the disk's last may end within one.
type Piece struct {
	Offset, Size int64
	// Data is nil for zeros. Otherwise it is the start of a block that is aligned for direct I/O, and that the
	// visitor may use until it returns.
	Data []byte
}

// Visit takes pieces in any order, from several goroutines.
type Visit func(context.Context, Piece) error

var zeroBlock [BlockSize]byte

// IsZero reports whether up to a block of data is all zeros.
func IsZero(data []byte) bool { return bytes.Equal(data, zeroBlock[:len(data)]) }

// Walk visits all of the disk after its head, and returns its size. It uses no more cores than it has workers.
// A piece is handed out only after all that come before it.
func (d *Disk) Walk(ctx context.Context, workers int, visit Visit) (int64, error) {
	w := &walk{disk: d, visit: visit, offset: layout.HeadSize}
	group, ctx := errgroup.WithContext(ctx)
	for range workers {
		group.Go(func() error { return w.work(ctx) })
	}
	if err := group.Wait(); err != nil {
		return 0, d.file.blame(err)
	}
	return w.offset, d.CheckRest()
}

// CheckRest reads what follows the disk in a tarball. Walk does so too, and once is enough.
func (d *Disk) CheckRest() (err error) {
	defer survive(&err)
	rest := d.tarball
	if rest == nil {
		return nil
	}
	d.tarball = nil
	return d.file.blame(rest.checkRest())
}

type walk struct {
	disk  *Disk
	visit Visit

	mu     sync.Mutex
	offset int64
	ended  bool
}

func (w *walk) work(ctx context.Context) (err error) {
	defer survive(&err)
	block := make([]byte, BlockSize)
	for {
		zeros, data, err := w.claim(ctx, block)
		if err != nil {
			return err
		}
		if zeros.Size == 0 && data.Size == 0 {
			return nil
		}
		if zeros.Size > 0 {
			if err := w.visit(ctx, zeros); err != nil {
				return err
			}
		}
		if data.Size > 0 {
			if err := w.visitData(ctx, data); err != nil {
				return err
			}
		}
	}
}

// visitData unpacks a qcow2's block, which unlike a stream's can be done beside others.
func (w *walk) visitData(ctx context.Context, piece Piece) error {
	if w.disk.qcow2 == nil {
		return w.visit(ctx, piece)
	}
	if _, err := w.disk.qcow2.ReadAt(piece.Data, piece.Offset); err != nil {
		return err
	}
	if IsZero(piece.Data) {
		piece.Data = nil
	}
	return w.visit(ctx, piece)
}

// claim takes the next run of zeros and the block after it. Either may be empty, and at the end both are.
func (w *walk) claim(ctx context.Context, block []byte) (zeros, data Piece, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	zeros.Offset = w.offset
	for !w.ended && zeros.Size < MaxZeros {
		if ctx.Err() != nil {
			return zeros, data, context.Cause(ctx)
		}
		w.ended = true // unless this block is read, and is whole
		size, isZero, err := w.next(block)
		if err != nil {
			return zeros, data, err
		}
		if w.offset+size > w.disk.options.MaxBytes {
			return zeros, data, TooLarge(w.disk.options.MaxBytes)
		}
		w.ended = size < BlockSize
		w.offset += size
		if !isZero {
			return zeros, Piece{Offset: w.offset - size, Size: size, Data: block[:size]}, nil
		}
		zeros.Size += size
	}
	return zeros, data, nil
}

// next reads a stream's next block, or looks up a qcow2's.
func (w *walk) next(block []byte) (size int64, isZero bool, err error) {
	q := w.disk.qcow2
	if q == nil {
		n, err := Fill(w.disk.stream, block)
		return int64(n), IsZero(block[:n]), err
	}
	size = min(BlockSize, q.size-w.offset)
	if size == 0 {
		return 0, true, nil
	}
	isZero, err = q.isEmpty(w.offset, size)
	return size, isZero, err
}
