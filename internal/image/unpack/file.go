package unpack

import (
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"

	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/image/checksum"
)

// File is an image's file as it is downloaded. It hashes all that is read.
type File struct {
	name   string
	from   io.Reader
	wanted []checksum.Sum
	hashes map[string]hash.Hash
	size   int64
	// broken is why it could not be read. That is no fault of its content, whatever a decompressor makes of it.
	broken error
}

// NewFile takes the checksums that the file must have, and more algorithms that Sum is to know.
func NewFile(name string, from io.Reader, wanted []checksum.Sum, algorithms ...string) *File {
	f := &File{name: name, from: from, wanted: wanted, hashes: map[string]hash.Hash{}}
	for _, sum := range wanted {
		f.hashes[sum.Algorithm] = sum.NewHash()
	}
	for _, algorithm := range algorithms {
		f.hashes[algorithm] = checksum.Sum{Algorithm: algorithm}.NewHash()
	}
	return f
}

func (f *File) Read(into []byte) (int, error) {
	if f.broken != nil {
		return 0, f.broken
	}
	n, err := f.from.Read(into)
	for _, h := range f.hashes {
		h.Write(into[:n])
	}
	f.size += int64(n)
	if err != nil && !isEnd(err) {
		f.broken = err
	}
	return n, err
}

// isEnd reports whether a reader has come to its proper end.
func isEnd(err error) bool {
	return err == io.EOF //nolint:errorlint // a wrapped EOF is a broken connection
}

// blame returns the file's own error in place of one that it has caused.
func (f *File) blame(err error) error {
	if err != nil && f.broken != nil {
		return f.broken
	}
	return err
}

// Size is how much has been read.
func (f *File) Size() int64 { return f.size }

// Sum is the checksum of that.
func (f *File) Sum(algorithm string) checksum.Sum {
	return checksum.Sum{Algorithm: algorithm, Hex: hex.EncodeToString(f.hashes[algorithm].Sum(nil))}
}

// ErrMismatch is in the error for a file with another checksum.
var ErrMismatch = errors.New("checksum mismatch")

// Verify reads the rest of the file, and checks the checksums of all of it.
func (f *File) Verify() error {
	if len(f.wanted) == 0 {
		return fault.Permanent(errors.New("the image has no checksum"))
	}
	if _, err := io.Copy(io.Discard, f); err != nil {
		return err
	}
	for _, want := range f.wanted {
		if got := f.Sum(want.Algorithm); got != want {
			return fault.Permanent(fmt.Errorf("%w: %s has the %s %s, and the image says %s; check the image's url and checksum",
				ErrMismatch, f.name, want.Algorithm, got.Hex, want.Hex))
		}
	}
	return nil
}

// Fill reads until the buffer is full or the stream ends. Unlike io.ReadFull, it keeps a proper end apart
// from a decompressor's complaint of an early one.
func Fill(from io.Reader, buffer []byte) (int, error) {
	filled := 0
	for filled < len(buffer) {
		n, err := from.Read(buffer[filled:])
		filled += n
		if isEnd(err) {
			break
		}
		if err != nil {
			return filled, err
		}
	}
	return filled, nil
}
