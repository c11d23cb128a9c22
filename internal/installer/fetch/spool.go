package fetch

import (
	"errors"
	"io"
	"os"
	"slices"
	"sync"

	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/image/unpack"
)

// Scratch is a part of a disk that may be overwritten. It takes whole, aligned blocks, as direct I/O needs.
type Scratch struct {
	File *os.File
	// End is where the part ends. It begins after the image.
	End int64
}

const (
	spoolBlock = 1 << 20
	// cachedBlocks has one for each worker, and some for the qcow2's tables.
	cachedBlocks = 24
)

// spool lets a stream be read at any offset, from any number of goroutines. It keeps what it has read in memory up
// to a limit, and the rest in a Scratch once it has one.
type spool struct {
	from      io.Reader
	maxMemory int
	scratch   Scratch
	// scratchStart is where on the disk the block after those in memory goes.
	scratchStart int64

	mu sync.Mutex
	// memory holds the first blocks.
	memory [][]byte
	size   int64
	ended  bool
	// broken is why it cannot grow. A part of the stream has been lost then.
	broken error
	// cached are the blocks of the scratch that were read or written last, the newest at the end.
	cached []cachedBlock
}

type cachedBlock struct {
	index int
	data  []byte
}

// extend reads from the stream until the spool has a size, or all of it.
func (s *spool) extend(size int64) error {
	for s.size < size && !s.ended {
		index := int(s.size / spoolBlock)
		if index >= s.maxMemory && s.place(index)+spoolBlock > s.scratch.End {
			return fault.Permanent(errors.New("there is no room to unpack the qcow2, in memory or on the disk after it; " +
				"convert it with qemu-img convert -O raw, which streams"))
		}
		if s.broken != nil {
			return s.broken
		}
		s.broken = s.addBlock(index)
	}
	return nil
}

// addBlock reads and keeps the stream's next block.
func (s *spool) addBlock(index int) error {
	block := s.freeBlock()
	n, err := unpack.Fill(s.from, block)
	if err != nil {
		return err
	}
	if index < s.maxMemory {
		s.memory = append(s.memory, block)
	} else {
		if _, err := s.scratch.File.WriteAt(block, s.place(index)); err != nil {
			return err
		}
		s.cached = append(s.cached, cachedBlock{index: index, data: block})
	}
	s.size += int64(n)
	s.ended = n < spoolBlock
	return nil
}

// freeBlock takes the oldest from a cache that is full.
func (s *spool) freeBlock() []byte {
	if len(s.cached) < cachedBlocks {
		return make([]byte, spoolBlock)
	}
	oldest := s.cached[0].data
	s.cached = slices.Delete(s.cached, 0, 1)
	return oldest
}

func (s *spool) place(index int) int64 { return s.scratchStart + int64(index-s.maxMemory)*spoolBlock }

func (s *spool) block(index int) ([]byte, error) {
	if index < s.maxMemory {
		return s.memory[index], nil
	}
	if i := slices.IndexFunc(s.cached, func(c cachedBlock) bool { return c.index == index }); i >= 0 {
		found := s.cached[i]
		s.cached = append(slices.Delete(s.cached, i, i+1), found)
		return found.data, nil
	}
	block := s.freeBlock()
	if _, err := s.scratch.File.ReadAt(block, s.place(index)); err != nil {
		return nil, err
	}
	s.cached = append(s.cached, cachedBlock{index: index, data: block})
	return block, nil
}

func (s *spool) ReadAt(into []byte, offset int64) (n int, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.extend(offset + int64(len(into))); err != nil {
		return 0, err
	}
	for n < len(into) {
		at := offset + int64(n)
		if at < 0 || at >= s.size {
			return n, io.EOF
		}
		block, err := s.block(int(at / spoolBlock))
		if err != nil {
			return n, err
		}
		start := at % spoolBlock
		end := min(spoolBlock, start+s.size-at)
		n += copy(into[n:], block[start:end])
	}
	return n, nil
}
