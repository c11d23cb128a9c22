package share

import (
	"context"
	"io"
	"sync"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/image/chunk"
)

const (
	// maxKept bounds the frames in memory. They are the newest, which peers that run alongside ask for.
	maxKept = 24 << 20
	// maxPackers bounds the cores and the memory that go into packing chunks again.
	maxPackers = 4
)

// store has the frames of the chunks that have been written. It makes older ones again from the disk. Only a frame
// with the right hash comes out, so nothing else that is on the disk can.
type store struct {
	disk   io.ReaderAt
	packer func() (*chunk.Packer, error)
	// buffers holds one for each packer. Each is nil until its first use.
	buffers chan []byte

	mu        sync.Mutex
	kept      map[*v1.ImageChunk]chunk.Verified
	oldest    []*v1.ImageChunk
	keptBytes int
}

func newStore(disk io.ReaderAt) *store {
	packers := min(max(chunk.Cores()/2, 1), maxPackers)
	s := &store{
		disk:    disk,
		packer:  sync.OnceValues(func() (*chunk.Packer, error) { return chunk.NewPacker(io.Discard, packers) }),
		buffers: make(chan []byte, packers),
		kept:    map[*v1.ImageChunk]chunk.Verified{},
	}
	for range packers {
		s.buffers <- nil
	}
	return s
}

func (s *store) keep(c *v1.ImageChunk, verified chunk.Verified) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if _, isKept := s.kept[c]; isKept {
		return
	}
	s.kept[c] = verified
	s.oldest = append(s.oldest, c)
	s.keptBytes += int(c.GetPackedSize())
	for s.keptBytes > maxKept {
		s.keptBytes -= int(s.oldest[0].GetPackedSize())
		delete(s.kept, s.oldest[0])
		s.oldest = s.oldest[1:]
	}
}

func (s *store) read(ctx context.Context, c *v1.ImageChunk) (chunk.Verified, error) {
	s.mu.Lock()
	verified, isKept := s.kept[c]
	s.mu.Unlock()
	if isKept {
		return verified, nil
	}
	verified, err := s.repack(ctx, c)
	if err != nil {
		return chunk.Verified{}, err
	}
	s.keep(c, verified)
	return verified, nil
}

func (s *store) repack(ctx context.Context, c *v1.ImageChunk) (chunk.Verified, error) {
	packer, err := s.packer()
	if err != nil {
		return chunk.Verified{}, err
	}
	var buffer []byte
	select {
	case buffer = <-s.buffers:
	case <-ctx.Done():
		return chunk.Verified{}, ctx.Err()
	}
	if buffer == nil {
		buffer = chunk.NewBuffer()
	}
	defer func() { s.buffers <- buffer }()
	// Direct I/O reads whole sectors, so a short last chunk is read as a whole one. The disk is larger than the image.
	if _, err := s.disk.ReadAt(buffer[:chunk.Size], int64(c.GetOffset())); err != nil {
		return chunk.Verified{}, err
	}
	return packer.Repack(c, buffer[:c.GetSize()])
}
