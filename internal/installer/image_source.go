package installer

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/image/download"
	"github.com/metalrun/metalrun/internal/image/layout"
	"github.com/metalrun/metalrun/internal/installer/disk"
	"github.com/metalrun/metalrun/internal/installer/fetch"
	"github.com/metalrun/metalrun/internal/installer/prepared"
	"github.com/metalrun/metalrun/internal/installer/share"
)

// image is a task's image, prepared or downloaded.
type image interface {
	disk.Image
	Head() []byte
	// Size is 0 if it shows only at the image's end, and Needs is the room that it is known to need.
	Size() int64
	Needs() int64
	Boot() layout.Boot
	// Overflow offers a part of the disk for what does not fit in memory.
	Overflow(fetch.Scratch)
	// Verify comes after Walk, whose pieces are not to be trusted until then.
	Verify() error
	Close()
}

// preparedImage needs no scratch, and no check at its end: each chunk was verified before it was visited.
type preparedImage struct{ *prepared.Image }

func (i preparedImage) Needs() int64         { return i.Size() }
func (preparedImage) Overflow(fetch.Scratch) {}
func (preparedImage) Verify() error          { return nil }
func (preparedImage) Close()                 {}

// openImage takes the prepared form if the edge has it, and otherwise downloads the image.
func (s *session) openImage(ctx context.Context, task *v1.WriteImageTask, hardware *v1.Hardware, target disk.Disk) (image, error) {
	if task.GetPreparedVersion() != "" {
		found, err := s.openPrepared(ctx, task.GetPreparedVersion(), target)
		if !errors.Is(err, prepared.ErrLacking) {
			return found, err
		}
	}
	if !download.ByMachines(task.GetImage()) {
		return nil, fmt.Errorf("%w, and only edges can fetch image %s", prepared.ErrLacking, task.GetImage().GetImageId())
	}
	if task.GetPreparedVersion() != "" {
		s.logf("%v, so the machine downloads it", prepared.ErrLacking)
	}
	memoryForImage := int64(hardware.GetMemoryBytes() / 4)
	return fetch.Open(ctx, task, s.Edge, memoryForImage, s.logf)
}

func (s *session) openPrepared(ctx context.Context, version string, target disk.Disk) (image, error) {
	edge := prepared.NewEdge(s.conn, version, s.logf)
	manifest, err := edge.Manifest(ctx)
	if err != nil {
		return nil, err
	}
	source := share.Source{Edge: edge, Conn: s.conn, Certificate: s.certificate, Disk: target, Logf: s.logf}
	opened, err := prepared.Open(ctx, manifest, source)
	if err != nil {
		return nil, err
	}
	s.logf("the edge has the image prepared, in %d MiB", manifest.GetContents().GetPreparedBytes()>>20)
	return preparedImage{opened}, nil
}

// checkBoot refuses an image that certainly cannot boot on this machine.
func checkBoot(boot layout.Boot, mode string) error {
	if mode != "" && len(boot.Modes) > 0 && !slices.Contains(boot.Modes, mode) {
		return fault.Permanent(fmt.Errorf("the image boots only by %s, and this machine has booted by %s; "+
			"use another image, or change the machine's boot mode", strings.ToUpper(boot.Modes[0]), strings.ToUpper(mode)))
	}
	if boot.Architecture != "" && boot.Architecture != runtime.GOARCH {
		return fault.Permanent(fmt.Errorf("the image is for %s, and this machine is %s", boot.Architecture, runtime.GOARCH))
	}
	return nil
}
