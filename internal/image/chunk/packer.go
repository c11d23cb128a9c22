package chunk

import (
	"context"
	"crypto/sha256"
	"io"
	"slices"
	"sync"

	"github.com/klauspost/compress/zstd"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/image/unpack"
)

// Packer makes a pack. The same disk gives the same bytes, whatever file it came in and however many cores work.
type Packer struct {
	out     io.Writer
	encoder *zstd.Encoder

	mu sync.Mutex
	// moved wakes those that wait for end to reach their piece.
	moved     *sync.Cond
	end       int64
	chunks    []*v1.ImageChunk
	dataBytes uint64
}

// NewPacker takes the number of goroutines that will call Add.
func NewPacker(out io.Writer, workers int) (*Packer, error) {
	encoder, err := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(workers), zstd.WithWindowSize(Size), zstd.WithEncoderCRC(false))
	if err != nil {
		return nil, err
	}
	p := &Packer{out: out, encoder: encoder}
	p.moved = sync.NewCond(&p.mu)
	return p, nil
}

// Add compresses a piece, and writes it once all before it have been added.
func (p *Packer) Add(ctx context.Context, piece unpack.Piece) error {
	var c *v1.ImageChunk
	var frame []byte
	if piece.Data != nil {
		frame = p.encoder.EncodeAll(piece.Data, nil)
		sum := sha256.Sum256(frame)
		c = &v1.ImageChunk{Offset: uint64(piece.Offset), Size: uint32(piece.Size), PackedSize: uint32(len(frame)), Sha256: sum[:]}
	}
	dataBytes := countData(piece.Data)

	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.awaitTurn(ctx, piece.Offset); err != nil {
		return err
	}
	if c != nil {
		if _, err := p.out.Write(frame); err != nil {
			return err
		}
		p.chunks = append(p.chunks, c)
	}
	p.dataBytes += dataBytes
	p.end += piece.Size
	p.moved.Broadcast()
	return nil
}

func (p *Packer) awaitTurn(ctx context.Context, offset int64) error {
	stop := context.AfterFunc(ctx, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.moved.Broadcast()
	})
	defer stop()
	for p.end != offset && ctx.Err() == nil {
		p.moved.Wait()
	}
	return context.Cause(ctx)
}

// countData counts the bytes in pages that are not all zeros.
func countData(data []byte) (count uint64) {
	for page := range slices.Chunk(data, 4096) {
		if !unpack.IsZero(page) {
			count += uint64(len(page))
		}
	}
	return count
}

// Manifest describes what has been added. Of the contents it knows only the sizes.
func (p *Packer) Manifest() *v1.ImageManifest {
	p.mu.Lock()
	defer p.mu.Unlock()
	contents := &v1.ImageContents{SizeBytes: uint64(p.end), DataBytes: p.dataBytes}
	for _, c := range p.chunks {
		contents.PreparedBytes += uint64(c.GetPackedSize())
	}
	return &v1.ImageManifest{Contents: contents, Chunks: p.chunks}
}
