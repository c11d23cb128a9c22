package fetch

import (
	"errors"
	"io"
	"os"

	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/installer/disk"
)

// Scratch is a part of a disk that may be overwritten. It takes whole, aligned blocks, as direct I/O needs.
type Scratch struct {
	File *os.File
	// End is where the part ends. It begins after the image.
	End int64
}

const spoolBlock = 1 << 20

// spool lets a stream be read at any offset. It keeps what it has read in memory up to a limit, and the
// rest in a Scratch once it has one.
type spool struct {
	from io.Reader
	// memory holds the first blocks.
	memory    [][]byte
	maxMemory int
	scratch   Scratch
	// scratchStart is where on the disk the block after those in memory goes.
	scratchStart int64

	size  int64
	ended bool
	// cached is the block of the scratch that was read or written last.
	cached      []byte
	cachedIndex int
}

// extend reads from the stream until the spool has a size, or all of it.
func (s *spool) extend(size int64) error {
	for s.size < size && !s.ended {
		n, err := s.addBlock()
		if err != nil {
			return err
		}
		s.size += int64(n)
		s.ended = n < spoolBlock
	}
	return nil
}

// addBlock reads and keeps the stream's next block, and returns how much of it the stream had.
func (s *spool) addBlock() (int, error) {
	index := int(s.size / spoolBlock)
	if index < s.maxMemory {
		block := make([]byte, spoolBlock)
		s.memory = append(s.memory, block)
		return disk.Fill(s.from, block)
	}
	if s.place(index)+spoolBlock > s.scratch.End {
		return 0, fault.Permanent(errors.New("there is no room to unpack the qcow2, in memory or on the disk after it; " +
			"convert it with qemu-img convert -O raw, which streams"))
	}
	s.cachedIndex = index
	n, err := disk.Fill(s.from, s.cached)
	if err != nil {
		return 0, err
	}
	if _, err := s.scratch.File.WriteAt(s.cached, s.place(index)); err != nil {
		return 0, err
	}
	return n, nil
}

func (s *spool) place(index int) int64 { return s.scratchStart + int64(index-s.maxMemory)*spoolBlock }

func (s *spool) block(index int) ([]byte, error) {
	if index < s.maxMemory {
		return s.memory[index], nil
	}
	if s.cachedIndex == index {
		return s.cached, nil
	}
	if _, err := s.scratch.File.ReadAt(s.cached, s.place(index)); err != nil {
		s.cachedIndex = -1 // the cache may now hold parts of two blocks
		return nil, err
	}
	s.cachedIndex = index
	return s.cached, nil
}

func (s *spool) ReadAt(into []byte, offset int64) (n int, err error) {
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
