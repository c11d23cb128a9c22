// Package disk writes an image to a disk so that it cannot boot until it is whole, and wipes disks.
package disk

import (
	"context"
	"fmt"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/image/layout"
	"github.com/metalrun/metalrun/internal/image/unpack"
)

const mib = 1 << 20

// Disk is an open disk. All writes are whole sectors from large buffers, which Go aligns to a page, as
// direct I/O needs.
type Disk struct {
	*os.File
	Size, Sector int64
}

// Write is the writing of one image. Its methods are to be called in the order in which they stand, and
// from Clear until Commit the disk has no partition table.
type Write struct {
	disk  Disk
	table *layout.Table
	// The seed goes at the disk's end, which leaves the root partition room to grow.
	seed       []unpack.Piece
	seedOffset int64
	// zeroRange leaves a range to the device, and cannotZero is set once that has declined.
	zeroRange  func(offset, size int64) error
	cannotZero atomic.Bool
}

// Plan checks that an image suits the disk, by its first MiB. It writes nothing. needs is the room that
// the image is known to need beforehand, or 0.
func Plan(d Disk, head []byte, needs int64, seed []byte) (*Write, error) {
	table, err := layout.Parse(slices.Clone(head), d.Sector)
	if err != nil {
		return nil, fault.Permanent(err)
	}
	w := &Write{disk: d, table: table, zeroRange: d.zeroRange, seedOffset: table.SeedOffset(d.Size, int64(len(seed)))}
	needs = max(needs, table.ImageSize())
	if needs > w.seedOffset {
		return nil, w.tooLarge(needs)
	}
	if err := table.AddSeed(w.seedOffset, int64(len(seed))); err != nil {
		return nil, fault.Permanent(err)
	}
	w.seed = seedPieces(seed, w.seedOffset)
	return w, nil
}

// seedPieces copies the few blocks of a seed that are not zeros, so that the rest need not stay in memory.
func seedPieces(seed []byte, offset int64) []unpack.Piece {
	var pieces []unpack.Piece
	for block := range slices.Chunk(seed, unpack.BlockSize) {
		piece := unpack.Piece{Offset: offset, Size: int64(len(block))}
		offset += piece.Size
		last := len(pieces) - 1
		switch {
		case !unpack.IsZero(block):
			piece.Data = append(make([]byte, 0, unpack.BlockSize), block...)
			pieces = append(pieces, piece)
		case last >= 0 && pieces[last].Data == nil:
			pieces[last].Size += piece.Size
		default:
			pieces = append(pieces, piece)
		}
	}
	return pieces
}

func (w *Write) tooLarge(size int64) error {
	room := max(w.seedOffset, 0)
	return fault.Permanent(fmt.Errorf(
		"the image is too large: it needs %d MiB or more, and the disk has room for %d MiB", size/mib, room/mib))
}

// Size is the size of the image, by its partition table.
func (w *Write) Size() int64 { return w.table.ImageSize() }

// Room is where the part of the disk that the image may use ends.
func (w *Write) Room() int64 { return w.seedOffset }

// Clear destroys the disk's partition tables.
func (w *Write) Clear() error { return WipeSignatures(w.disk) }

// Image is what Copy writes.
type Image interface {
	// Walk visits each part of the image after its first MiB once, and returns the image's size.
	Walk(context.Context, unpack.Visit) (int64, error)
}

// Copy writes all of the image but its first MiB. Its zeros are put on the disk too: skipping them would leave old
// data inside the new file systems.
func (w *Write) Copy(ctx context.Context, image Image, progress func(written int64)) error {
	var mu sync.Mutex
	written := int64(layout.HeadSize)
	size, err := image.Walk(ctx, func(ctx context.Context, piece unpack.Piece) error {
		// The seed begins at a whole MiB, so the padding of a last sector does not reach it.
		if end := piece.Offset + piece.Size; end > w.seedOffset {
			return w.tooLarge(end)
		}
		if err := w.put(ctx, piece); err != nil {
			return err
		}
		mu.Lock()
		defer mu.Unlock()
		written += piece.Size
		progress(written)
		return nil
	})
	if err != nil {
		return err
	}
	if written != size {
		return fmt.Errorf("%d of the image's %d bytes were written", written, size)
	}
	if err := w.table.CheckWhole(size); err != nil {
		return fault.Permanent(err)
	}
	for _, piece := range w.seed {
		if err := w.put(ctx, piece); err != nil {
			return err
		}
	}
	return w.disk.Sync()
}

// put pads a piece to a whole sector.
func (w *Write) put(ctx context.Context, piece unpack.Piece) error {
	size := (piece.Size + w.disk.Sector - 1) / w.disk.Sector * w.disk.Sector
	if piece.Data == nil {
		return w.zero(ctx, piece.Offset, size)
	}
	data := piece.Data[:size]
	clear(data[piece.Size:])
	return w.disk.writeUnlessStopped(ctx, data, piece.Offset)
}

// Commit makes the disk bootable. The head does that, so it is written only once the tail has been.
func (w *Write) Commit() error {
	tail := w.table.Stretch(w.disk.Size)
	if _, err := w.disk.WriteAt(tail, w.disk.Size-mib); err != nil {
		return err
	}
	if _, err := w.disk.WriteAt(w.table.Head(), 0); err != nil {
		return err
	}
	return w.disk.Sync()
}

func (d Disk) writeUnlessStopped(ctx context.Context, data []byte, offset int64) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	_, err := d.WriteAt(data, offset)
	return err
}
