package fetch

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
)

func TestABlockThatCouldNotBeReadIsNotServedFromTheCache(t *testing.T) {
	file, err := os.Create(filepath.Join(t.TempDir(), "disk"))
	if err != nil {
		t.Fatal(err)
	}
	const size = (cachedBlocks + 1) * spoolBlock
	s := &spool{
		from:    bytes.NewReader(make([]byte, size)),
		scratch: Scratch{File: file, End: 2 * size},
	}
	if err := s.extend(size); err != nil {
		t.Fatal(err)
	}
	file.Close()
	for try := range 2 {
		if _, err := s.ReadAt(make([]byte, 1), 0); err == nil {
			t.Errorf("read %d got no error", try+1)
		}
	}
}
