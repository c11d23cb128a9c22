// Package disk writes an image to a disk so that it cannot boot until it is whole, and wipes disks.
package disk

import (
	"context"
	"fmt"
	"io"
	"os"

	"golang.org/x/sync/errgroup"

	"github.com/metalrun/metalrun/internal/fault"
)

const mib = 1 << 20

// Disk is an open disk. All writes are whole sectors from large buffers, which Go aligns to a page, as
// direct I/O needs.
type Disk struct {
	*os.File
	Size, Sector int64
}

// Write is the writing of one image. Its methods are to be called in the order in which they stand, and
// until Commit the disk has no partition table.
type Write struct {
	disk  Disk
	image io.Reader
	table *table
	// The seed goes at the disk's end, which leaves the root partition room to grow.
	seed       []byte
	seedOffset int64
}

// Plan reads the start of an image and checks that it suits the disk. It writes nothing. needs is the
// room that the image is known to need beforehand, or 0.
func Plan(d Disk, image io.Reader, needs int64, seed []byte) (*Write, error) {
	head := make([]byte, mib)
	n, err := Fill(image, head)
	if err != nil {
		return nil, err
	}
	if n < mib {
		return nil, fault.Permanent(fmt.Errorf("the image has only %d bytes, which is no disk image; check its url", n))
	}
	t, err := parseTable(head, d.Sector)
	if err != nil {
		return nil, fault.Permanent(err)
	}
	// The last whole MiB is left for the GPT's backup.
	seedEnd := (t.reach(d.Size)/mib - 1) * mib
	w := &Write{disk: d, image: image, table: t, seed: seed, seedOffset: seedEnd - int64(len(seed))}
	needs = max(needs, t.imageSize)
	if needs > w.seedOffset {
		return nil, w.tooLarge(needs)
	}
	if err := t.addSeed(w.seedOffset, int64(len(seed))); err != nil {
		return nil, fault.Permanent(err)
	}
	return w, nil
}

func (w *Write) tooLarge(size int64) error {
	room := max(w.seedOffset, 0)
	return fault.Permanent(fmt.Errorf(
		"the image is too large: it needs %d MiB or more, and the disk has room for %d MiB", size/mib, room/mib))
}

// Size is the size of the image, by its partition table.
func (w *Write) Size() int64 { return w.table.imageSize }

// Room is where the part of the disk that the image may use ends.
func (w *Write) Room() int64 { return w.seedOffset }

// Copy destroys the disk's partition tables, and writes all of the image but its first MiB. Zeros are
// written too: skipping them would leave old data inside the new file systems.
func (w *Write) Copy(ctx context.Context, progress func(written int64)) error {
	if err := WipeSignatures(w.disk); err != nil {
		return err
	}
	// Unpacking and writing overlap. Each channel has room for every buffer, so no send waits.
	const buffers = 3
	full := make(chan []byte, buffers)
	free := make(chan []byte, buffers)
	for range buffers {
		free <- make([]byte, 4*mib)
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		defer close(full)
		return w.fillBuffers(ctx, free, full)
	})
	var end int64
	group.Go(func() (err error) {
		end, err = w.writeBuffers(ctx, full, free, progress)
		return err
	})
	if err := group.Wait(); err != nil {
		return err
	}
	if end < w.table.imageSize {
		return fault.Permanent(fmt.Errorf(
			"the image ends at %d bytes, and its partition table says %d; it was cut short", end, w.table.imageSize))
	}
	if _, err := w.disk.WriteAt(w.seed, w.seedOffset); err != nil {
		return err
	}
	return w.disk.Sync()
}

// fillBuffers reads the image to its end, and pads that to a whole sector.
func (w *Write) fillBuffers(ctx context.Context, free <-chan []byte, full chan<- []byte) error {
	for {
		select {
		case buffer := <-free:
			n, err := Fill(w.image, buffer)
			if err != nil {
				return err
			}
			if n == 0 {
				return nil
			}
			clear(buffer[n:])
			sectors := (int64(n) + w.disk.Sector - 1) / w.disk.Sector
			full <- buffer[:sectors*w.disk.Sector]
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// writeBuffers writes from the disk's second MiB on, and returns the offset that it has reached.
func (w *Write) writeBuffers(ctx context.Context, full <-chan []byte, free chan<- []byte, progress func(int64)) (int64, error) {
	offset := int64(mib)
	for buffer := range full {
		end := offset + int64(len(buffer))
		if end > w.seedOffset {
			return offset, w.tooLarge(end)
		}
		if err := w.disk.writeUnlessStopped(ctx, buffer, offset); err != nil {
			return offset, err
		}
		offset = end
		progress(offset)
		free <- buffer[:cap(buffer)]
	}
	return offset, nil
}

// Commit makes the disk bootable. The head does that, so it is written only once the tail has been.
func (w *Write) Commit() error {
	tail := w.table.stretch(w.disk.Size)
	if _, err := w.disk.WriteAt(tail, w.disk.Size-mib); err != nil {
		return err
	}
	if _, err := w.disk.WriteAt(w.table.head, 0); err != nil {
		return err
	}
	return w.disk.Sync()
}

// WipeAll writes zeros over a whole disk.
func WipeAll(ctx context.Context, d Disk, progress func(written int64)) error {
	zeros := make([]byte, 4*mib)
	for offset := int64(0); offset < d.Size; offset += int64(len(zeros)) {
		size := min(int64(len(zeros)), d.Size-offset)
		if err := d.writeUnlessStopped(ctx, zeros[:size], offset); err != nil {
			return err
		}
		progress(offset + size)
	}
	return d.Sync()
}

func (d Disk) writeUnlessStopped(ctx context.Context, data []byte, offset int64) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	_, err := d.WriteAt(data, offset)
	return err
}

// Fill reads until the buffer is full or the image ends. Unlike io.ReadFull, it keeps a proper end apart
// from a decompressor's complaint of an early one.
func Fill(from io.Reader, buffer []byte) (int, error) {
	filled := 0
	for filled < len(buffer) {
		n, err := from.Read(buffer[filled:])
		filled += n
		if err == io.EOF {
			break
		}
		if err != nil {
			return filled, err
		}
	}
	return filled, nil
}
