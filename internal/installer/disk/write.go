package disk

import (
	"cmp"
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
	if n, err := Fill(image, head); err != nil {
		return nil, err
	} else if n < mib {
		return nil, fault.Permanent(fmt.Errorf("the image has only %d bytes, which is no disk image; check its url", n))
	}
	t, err := parseTable(head, d.Sector)
	if err != nil {
		return nil, fault.Permanent(err)
	}
	w := &Write{disk: d, image: image, table: t, seed: seed, seedOffset: (t.reach(d.Size)/mib-1)*mib - int64(len(seed))}
	if needs = max(needs, t.imageSize); needs > w.seedOffset {
		return nil, w.tooLarge(needs)
	}
	if err := t.addSeed(w.seedOffset, int64(len(seed))); err != nil {
		return nil, fault.Permanent(err)
	}
	return w, nil
}

func (w *Write) tooLarge(size int64) error {
	return fault.Permanent(fmt.Errorf("the image is too large: it needs %d MiB or more, and the disk has room for %d MiB", size/mib, max(w.seedOffset, 0)/mib))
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
	// Unpacking and writing overlap.
	group, ctx := errgroup.WithContext(ctx)
	full, free := make(chan []byte, 3), make(chan []byte, 3)
	for range cap(free) {
		free <- make([]byte, 4*mib)
	}
	group.Go(func() error {
		defer close(full)
		for {
			select {
			case buffer := <-free:
				n, err := Fill(w.image, buffer)
				if n == 0 || err != nil {
					return err
				}
				clear(buffer[n:])
				full <- buffer[:(int64(n)+w.disk.Sector-1)/w.disk.Sector*w.disk.Sector]
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		}
	})
	offset := int64(mib)
	group.Go(func() error {
		for buffer := range full {
			if end := offset + int64(len(buffer)); end > w.seedOffset {
				return w.tooLarge(end)
			}
			if err := w.disk.put(ctx, buffer, offset); err != nil {
				return err
			}
			offset += int64(len(buffer))
			progress(offset)
			free <- buffer[:cap(buffer)]
		}
		return nil
	})
	if err := group.Wait(); err != nil {
		return err
	}
	if offset < w.table.imageSize {
		return fault.Permanent(fmt.Errorf("the image ends at %d bytes, and its partition table says %d; it was cut short", offset, w.table.imageSize))
	}
	if _, err := w.disk.WriteAt(w.seed, w.seedOffset); err != nil {
		return err
	}
	return w.disk.Sync()
}

// Commit makes the disk bootable.
func (w *Write) Commit() error {
	_, tailErr := w.disk.WriteAt(w.table.stretch(w.disk.Size), w.disk.Size-mib)
	_, headErr := w.disk.WriteAt(w.table.head, 0)
	return cmp.Or(tailErr, headErr, w.disk.Sync())
}

// WipeAll writes zeros over a whole disk.
func WipeAll(ctx context.Context, d Disk, progress func(written int64)) error {
	zeros := make([]byte, 4*mib)
	for offset := int64(0); offset < d.Size; offset += int64(len(zeros)) {
		if err := d.put(ctx, zeros[:min(int64(len(zeros)), d.Size-offset)], offset); err != nil {
			return err
		}
		progress(min(offset+int64(len(zeros)), d.Size))
	}
	return d.Sync()
}

func (d Disk) put(ctx context.Context, data []byte, offset int64) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	_, err := d.WriteAt(data, offset)
	return err
}

// Fill reads until the buffer is full or the image ends. Unlike io.ReadFull, it keeps a proper end apart
// from a decompressor's complaint of an early one.
func Fill(from io.Reader, buffer []byte) (n int, err error) {
	for n < len(buffer) && err == nil {
		var read int
		read, err = from.Read(buffer[n:])
		n += read
	}
	if err == io.EOF {
		err = nil
	}
	return n, err
}
