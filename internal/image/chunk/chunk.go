// Package chunk is the prepared form of a disk: each of its blocks that is not all zeros, as a zstd frame of its
// own with a hash. The frames, one after another, are its pack.
package chunk

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"runtime"
	"sync"

	"github.com/klauspost/compress/zstd"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/image/unpack"
)

const (
	// Size is that of every chunk but a disk's last.
	Size = unpack.BlockSize
	// MaxFrameSize allows for data that zstd cannot make smaller.
	MaxFrameSize = Size + Size/16
	// maxCores unpack faster than any disk is written. More would only take memory.
	maxCores = 16
)

// Cores is how many chunks are unpacked at once.
func Cores() int { return min(runtime.GOMAXPROCS(0), maxCores) }

// Verified is a chunk with a frame that is known to be its own. Only Verify makes one.
type Verified struct {
	chunk *v1.ImageChunk
	frame []byte
}

// ErrWrongFrame is in the error for a frame that is not its chunk's.
var ErrWrongFrame = errors.New("does not match its hash")

// Verify checks a frame against its chunk's hash.
func Verify(c *v1.ImageChunk, frame []byte) (Verified, error) {
	sum := sha256.Sum256(frame)
	if !bytes.Equal(sum[:], c.GetSha256()) {
		return Verified{}, fmt.Errorf("the chunk at %d MiB %w", c.GetOffset()>>20, ErrWrongFrame)
	}
	return Verified{chunk: c, frame: frame}, nil
}

// Frame is the chunk as it is stored and sent. It must not be changed.
func (v Verified) Frame() []byte { return v.frame }

// NewBuffer returns room to unpack a chunk in. Go aligns one so large, as direct I/O needs.
func NewBuffer() []byte {
	const slack = 4096 // with some to spare, zstd copies in whole words
	return make([]byte, Size+slack)
}

var decoder = sync.OnceValues(func() (*zstd.Decoder, error) {
	return zstd.NewReader(nil, zstd.WithDecoderConcurrency(Cores()), zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderLowmem(false))
})

// Unpack returns the data of the chunk that was wanted, in a buffer from NewBuffer.
func (v Verified) Unpack(wanted *v1.ImageChunk, buffer []byte) ([]byte, error) {
	if !bytes.Equal(v.chunk.GetSha256(), wanted.GetSha256()) {
		return nil, fmt.Errorf("the chunk at %d MiB %w", wanted.GetOffset()>>20, ErrWrongFrame)
	}
	d, err := decoder()
	if err != nil {
		return nil, err
	}
	data, err := d.DecodeAll(v.frame, buffer[:0])
	if err != nil {
		return nil, fmt.Errorf("unpack the chunk at %d MiB: %w", wanted.GetOffset()>>20, err)
	}
	if len(data) != int(wanted.GetSize()) {
		return nil, fmt.Errorf("the chunk at %d MiB has %d bytes, and not %d", wanted.GetOffset()>>20, len(data), wanted.GetSize())
	}
	return data, nil
}

// Check refuses a manifest whose chunks are not whole blocks of its disk, in order and beginning with the first.
func Check(manifest *v1.ImageManifest) error {
	diskSize := manifest.GetContents().GetSizeBytes()
	chunks := manifest.GetChunks()
	if diskSize < Size || diskSize > 1<<60 || len(chunks) == 0 || chunks[0].GetOffset() != 0 {
		return errors.New("the image's manifest has no disk")
	}
	var end uint64
	for _, c := range chunks {
		offset := c.GetOffset()
		inPlace := offset >= end && offset < diskSize && offset%Size == 0
		isWhole := uint64(c.GetSize()) == min(Size, diskSize-offset)
		if !inPlace || !isWhole || c.GetPackedSize() > MaxFrameSize || len(c.GetSha256()) != sha256.Size {
			return fmt.Errorf("the image's manifest has a bad chunk at byte %d", offset)
		}
		end = offset + Size
	}
	return nil
}
