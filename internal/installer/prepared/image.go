// Package prepared reads an image that the edges have prepared, chunk by chunk and on all cores.
package prepared

import (
	"context"

	"golang.org/x/sync/errgroup"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/image/chunk"
	"github.com/metalrun/metalrun/internal/image/layout"
	"github.com/metalrun/metalrun/internal/image/unpack"
)

// Source gets chunks. It tries for as long as that is of use, so its error ends the write.
type Source interface {
	Chunk(ctx context.Context, wanted *v1.ImageChunk) (chunk.Verified, error)
	// Deliver writes every chunk but the first once, in any order and from several goroutines.
	Deliver(ctx context.Context, manifest *v1.ImageManifest, write Write) error
}

// Write returns once a chunk is on the disk.
type Write func(ctx context.Context, wanted *v1.ImageChunk, verified chunk.Verified) error

// Image is a prepared image.
type Image struct {
	manifest *v1.ImageManifest
	source   Source
	head     []byte
}

// Open gets the image's first chunk.
func Open(ctx context.Context, manifest *v1.ImageManifest, source Source) (*Image, error) {
	if err := chunk.Check(manifest); err != nil {
		return nil, err
	}
	first := manifest.GetChunks()[0]
	verified, err := source.Chunk(ctx, first)
	if err != nil {
		return nil, err
	}
	head, err := verified.Unpack(first, chunk.NewBuffer())
	if err != nil {
		return nil, err
	}
	return &Image{manifest: manifest, source: source, head: head}, nil
}

// Head is the image's first MiB.
func (i *Image) Head() []byte { return i.head }

// Size is that of the disk in the image.
func (i *Image) Size() int64 { return int64(i.manifest.GetContents().GetSizeBytes()) }

// Boot says what the image can boot by.
func (i *Image) Boot() layout.Boot {
	contents := i.manifest.GetContents()
	return layout.Boot{Modes: contents.GetBootModes(), Architecture: contents.GetArchitecture()}
}

// Workers is how many chunks are unpacked and written at once: one for each core, and more that wait for the disk.
// Each takes about 2 MiB.
func Workers() int { return chunk.Cores() + 6 }

// Walk visits the rest of the image.
func (i *Image) Walk(ctx context.Context, visit unpack.Visit) (int64, error) {
	buffers := make(chan []byte, Workers())
	for range Workers() {
		buffers <- chunk.NewBuffer()
	}
	write := func(ctx context.Context, wanted *v1.ImageChunk, verified chunk.Verified) error {
		buffer := <-buffers
		defer func() { buffers <- buffer }()
		data, err := verified.Unpack(wanted, buffer)
		if err != nil {
			return err
		}
		return visit(ctx, unpack.Piece{Offset: int64(wanted.GetOffset()), Size: int64(len(data)), Data: data})
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return i.visitZeros(ctx, visit) })
	group.Go(func() error { return i.source.Deliver(ctx, i.manifest, write) })
	return i.Size(), group.Wait()
}

// visitZeros visits what no chunk covers. That needs no network, so it goes on beside the chunks.
func (i *Image) visitZeros(ctx context.Context, visit unpack.Visit) error {
	var offset int64
	zeroUpTo := func(end int64) error {
		for offset < end {
			size := min(end-offset, unpack.MaxZeros)
			if err := visit(ctx, unpack.Piece{Offset: offset, Size: size}); err != nil {
				return err
			}
			offset += size
		}
		return nil
	}
	for _, c := range i.manifest.GetChunks() {
		if err := zeroUpTo(int64(c.GetOffset())); err != nil {
			return err
		}
		offset += int64(c.GetSize())
	}
	return zeroUpTo(i.Size())
}
