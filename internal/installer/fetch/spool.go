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
		index, block := int(s.size/spoolBlock), s.cached
		switch {
		case index < s.maxMemory:
			block = make([]byte, spoolBlock)
			s.memory = append(s.memory, block)
		case s.place(index)+spoolBlock > s.scratch.End:
			return fault.Permanent(errors.New("there is no room to unpack the qcow2, in memory or on the disk after it; convert it with qemu-img convert -O raw, which streams"))
		default:
			s.cachedIndex = index
		}
		n, err := disk.Fill(s.from, block)
		if err == nil && index >= s.maxMemory {
			_, err = s.scratch.File.WriteAt(block, s.place(index))
		}
		if err != nil {
			return err
		}
		s.size, s.ended = s.size+int64(n), n < spoolBlock
	}
	return nil
}

func (s *spool) place(index int) int64 { return s.scratchStart + int64(index-s.maxMemory)*spoolBlock }

func (s *spool) block(index int) (block []byte, err error) {
	if index < s.maxMemory {
		return s.memory[index], nil
	}
	if s.cachedIndex != index {
		s.cachedIndex = index
		_, err = s.scratch.File.ReadAt(s.cached, s.place(index))
	}
	return s.cached, err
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
		n += copy(into[n:], block[at%spoolBlock:min(spoolBlock, at%spoolBlock+s.size-at)])
	}
	return n, nil
}
