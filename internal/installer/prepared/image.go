// Package prepared reads an image that the edges have prepared, chunk by chunk and on all cores.
package prepared

import (
	"context"
	"slices"

	"golang.org/x/sync/errgroup"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/image/chunk"
	"github.com/metalrun/metalrun/internal/image/layout"
	"github.com/metalrun/metalrun/internal/image/unpack"
)

// Source gets chunks, for several goroutines at once. It tries for as long as that is of use, so its error ends the write.
type Source interface {
	Chunk(ctx context.Context, wanted *v1.ImageChunk) (chunk.Verified, error)
}

// Image is a prepared image.
type Image struct {
	// Chunks are all but the first, in the order in which Walk asks for them. That may be changed to any.
	Chunks []*v1.ImageChunk

	manifest *v1.ImageManifest
	source   Source
	head     []byte
}

// Open gets the image's first chunk.
func Open(ctx context.Context, manifest *v1.ImageManifest, source Source) (*Image, error) {
	if err := chunk.Check(manifest); err != nil {
		return nil, err
	}
	i := &Image{Chunks: slices.Clone(manifest.GetChunks()[1:]), manifest: manifest, source: source}
	head, err := i.read(ctx, manifest.GetChunks()[0], chunk.NewBuffer())
	if err != nil {
		return nil, err
	}
	i.head = head
	return i, nil
}

func (i *Image) read(ctx context.Context, wanted *v1.ImageChunk, buffer []byte) ([]byte, error) {
	verified, err := i.source.Chunk(ctx, wanted)
	if err != nil {
		return nil, err
	}
	return verified.Unpack(wanted, buffer)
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

// Workers is how many chunks are under way at once: one for each core, and more that wait for the network or the
// disk. Each takes about 2 MiB.
func Workers() int { return chunk.Cores() + 6 }

// Walk visits the rest of the image.
func (i *Image) Walk(ctx context.Context, visit unpack.Visit) (int64, error) {
	queue := make(chan *v1.ImageChunk, len(i.Chunks))
	for _, c := range i.Chunks {
		queue <- c
	}
	close(queue)
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return i.visitZeros(ctx, visit) })
	for range Workers() {
		group.Go(func() error { return i.visitChunks(ctx, queue, visit) })
	}
	return i.Size(), group.Wait()
}

func (i *Image) visitChunks(ctx context.Context, queue <-chan *v1.ImageChunk, visit unpack.Visit) error {
	buffer := chunk.NewBuffer()
	for c := range queue {
		data, err := i.read(ctx, c, buffer)
		if err != nil {
			return err
		}
		if err := visit(ctx, unpack.Piece{Offset: int64(c.GetOffset()), Size: int64(len(data)), Data: data}); err != nil {
			return err
		}
	}
	return nil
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
