package disk

import (
	"context"
	"sync"

	"golang.org/x/sys/unix"
)

// zeroRange has the device zero a range itself.
//
// On a block device, punching a hole is blkdev_issue_zeroout with no fallback: a command that guarantees zeros, such
// as NVMe's Write Zeroes, or else an error. It is never a discard, after which old data may still be read.
func (d Disk) zeroRange(offset, size int64) error {
	return unix.Fallocate(int(d.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, offset, size)
}

// zero writes zeros where the device cannot make them.
func (w *Write) zero(ctx context.Context, offset, size int64) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if !w.cannotZero.Load() {
		if err := w.zeroRange(offset, size); err == nil {
			return nil
		}
		w.cannotZero.Store(true)
	}
	return w.disk.writeZeros(ctx, offset, size, func(int64) {})
}

// zeros is only ever read.
var zeros = sync.OnceValue(func() []byte { return make([]byte, 4*mib) })

func (d Disk) writeZeros(ctx context.Context, offset, size int64, progress func(reached int64)) error {
	for end := offset + size; offset < end; {
		block := zeros()[:min(4*mib, end-offset)]
		if err := d.writeUnlessStopped(ctx, block, offset); err != nil {
			return err
		}
		offset += int64(len(block))
		progress(offset)
	}
	return nil
}

// WipeAll writes zeros over a whole disk. It leaves nothing to the device, which may only forget where the data is.
func WipeAll(ctx context.Context, d Disk, progress func(written int64)) error {
	if err := d.writeZeros(ctx, 0, d.Size, progress); err != nil {
		return err
	}
	return d.Sync()
}
