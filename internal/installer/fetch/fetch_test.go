package fetch

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"testing"
	"testing/iotest"

	"github.com/metalrun/metalrun/internal/fault"
)

// A download that gives up on a server that keeps hanging up returns a wrapped EOF.
func TestABrokenConnectionIsNotAnEmptyImage(t *testing.T) {
	broken := fmt.Errorf("download: %w", io.EOF)
	image := &Image{source: &download{}, raw: bufio.NewReader(iotest.ErrReader(broken))}
	err := image.unpack(0)
	if !errors.Is(err, broken) || fault.IsPermanent(err) {
		t.Fatalf("got %v", err)
	}
}

func TestABlockThatCouldNotBeReadIsNotServedFromTheCache(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "disk"))
	if err != nil {
		t.Fatal(err)
	}
	s := &spool{
		from:    bytes.NewReader(make([]byte, 2*spoolBlock)),
		scratch: Scratch{File: file, End: 4 * spoolBlock},
		cached:  make([]byte, spoolBlock),
	}
	if err := s.extend(2 * spoolBlock); err != nil {
		t.Fatal(err)
	}
	file.Close()
	for try := range 2 {
		if _, err := s.ReadAt(make([]byte, 1), 0); err == nil {
			t.Errorf("read %d got no error", try+1)
		}
	}
}
