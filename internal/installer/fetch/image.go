// Package fetch streams an image from its own source, for a machine whose edge has not prepared it.
package fetch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/image/checksum"
	"github.com/metalrun/metalrun/internal/image/chunk"
	"github.com/metalrun/metalrun/internal/image/download"
	"github.com/metalrun/metalrun/internal/image/layout"
	"github.com/metalrun/metalrun/internal/image/unpack"
)

const (
	// patience ends the tries to get a new connection.
	patience = 5 * time.Minute
	// maxWindow is the largest dictionary that xz makes.
	maxWindow = 1536 << 20
)

// Image is the unpacked bytes of an image. They are not to be trusted until Verify.
type Image struct {
	// Checksum is what it is held to.
	Checksum checksum.Sum

	source *download.Reader
	file   *unpack.File
	disk   *unpack.Disk
	needs  int64
	// spool is nil unless the image is a qcow2.
	spool *spool
}

// Open starts to download a task's image. edge is the host:port that a URL which is only a path refers to,
// and memory how much of a qcow2 may be held.
func Open(ctx context.Context, task *v1.WriteImageTask, edge string, memory int64, logf func(string, ...any)) (*Image, error) {
	spec := task.GetImage()
	transport, err := download.NewTransport(spec)
	if err != nil {
		return nil, err
	}
	open := func(url string) *download.Reader {
		if !strings.HasPrefix(url, "/") {
			return download.NewReader(ctx, &http.Client{Transport: transport}, url, patience, logf)
		}
		noProxy := transport.Clone()
		noProxy.Proxy = nil
		return download.NewReader(ctx, &http.Client{Transport: noProxy}, "http://"+edge+url, patience, logf)
	}
	sums, err := wantedSums(task, func(url string) (io.ReadCloser, error) { return open(url), nil })
	if err != nil {
		return nil, err
	}

	i := &Image{Checksum: sums[0], source: open(spec.GetUrl())}
	i.file = unpack.NewFile(spec.GetUrl(), i.source, sums)
	spoolQcow2 := func(qcow2 io.Reader, diskSize int64) (io.ReaderAt, error) {
		return i.spoolQcow2(qcow2, diskSize, memory)
	}
	// The disk is the limit, and its own error says so.
	i.disk, err = unpack.Open(i.file, unpack.Options{MaxBytes: 1 << 60, MaxWindow: maxWindow, Spool: spoolQcow2})
	if i.spool != nil && i.spool.ended {
		err = i.verifyEarly(err)
	}
	if err != nil {
		i.Close()
		return nil, err
	}
	return i, nil
}

// verifyEarly checks a qcow2 that is all in memory before anything is written. A wrong checksum comes before
// whatever else it has caused.
func (i *Image) verifyEarly(openErr error) error {
	if openErr == nil {
		openErr = i.disk.CheckRest()
	}
	if err := i.Verify(); err != nil {
		return err
	}
	return openErr
}

// wantedSums returns what the image's checksum or its checksum file says, and then what its run has settled on.
func wantedSums(task *v1.WriteImageTask, open func(url string) (io.ReadCloser, error)) ([]checksum.Sum, error) {
	u, err := url.Parse(task.GetImage().GetUrl())
	if err != nil {
		return nil, fault.Permanent(err)
	}
	sums, err := download.Checksums(task.GetImage(), u.Path, open)
	if err != nil {
		return nil, err
	}
	if len(sums) == 0 {
		return nil, fault.Permanent(errors.New("the image has no checksum"))
	}
	var settled []checksum.Sum
	for _, text := range []string{task.GetExpectedChecksum(), task.GetPreparedVersion()} {
		if text == "" {
			continue
		}
		sum, err := checksum.Parse(text)
		if err != nil {
			return nil, fault.Permanent(fmt.Errorf("the task's checksum: %w", err))
		}
		settled = append(settled, sum)
	}

	isConfirmed := false
	for _, sum := range settled {
		i := slices.IndexFunc(sums, func(s checksum.Sum) bool { return s.Algorithm == sum.Algorithm })
		if i >= 0 && sums[i] != sum {
			return nil, fault.Permanent(fmt.Errorf(
				"the image has changed since its version was chosen: that was %s, and its source now has %s", sum, sums[i]))
		}
		isConfirmed = isConfirmed || i >= 0
	}
	// Where the list has another algorithm, only the file itself can show that it is still the same.
	if !isConfirmed {
		sums = append(sums, settled...)
	}
	return sums, nil
}

// spoolQcow2 fills memory with a qcow2.
func (i *Image) spoolQcow2(from io.Reader, diskSize, memory int64) (io.ReaderAt, error) {
	i.needs = (diskSize + spoolBlock - 1) / spoolBlock * spoolBlock
	memoryBlocks := memory / spoolBlock
	i.spool = &spool{from: from, maxMemory: int(memoryBlocks), scratchStart: i.needs}
	if err := i.spool.extend(memoryBlocks * spoolBlock); err != nil {
		return nil, err
	}
	if !i.spool.ended {
		unread := max(i.source.Size()-i.spool.size, 0)
		i.needs += unread + spoolBlock
	}
	return i.spool, nil
}

// Head is the image's first MiB.
func (i *Image) Head() []byte { return i.disk.Head }

// Size is that of the disk in the image, or 0 if that shows only at its end.
func (i *Image) Size() int64 { return i.disk.Size }

// Needs is how much of a disk the image is known to need before it is read, or 0.
func (i *Image) Needs() int64 { return i.needs }

// Boot says what the image can boot by, as far as that can be told before it is written.
func (i *Image) Boot() layout.Boot {
	table, err := layout.Parse(i.Head(), layout.SectorSize(i.Head()))
	if err != nil {
		return layout.Boot{}
	}
	if i.spool != nil && i.spool.ended {
		return table.Inspect(i.disk.Seekable(), i.disk.Size)
	}
	return table.InspectHead()
}

// Overflow gives a qcow2 that is too large for memory a place for the rest.
func (i *Image) Overflow(to Scratch) {
	if i.spool != nil {
		i.spool.scratch = to
	}
}

// Walk visits the rest of the image. A qcow2's clusters are unpacked on all cores, and a stream's on one.
func (i *Image) Walk(ctx context.Context, visit unpack.Visit) (int64, error) {
	const writing = 2 // so that the disk is busy while the others unpack
	return i.disk.Walk(ctx, chunk.Cores()+writing, visit)
}

// Verify checks the checksum of the whole file, as it was downloaded.
func (i *Image) Verify() error { return i.file.Verify() }

// Close ends the download.
func (i *Image) Close() { i.source.Close() }
