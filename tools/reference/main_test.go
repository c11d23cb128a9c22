package main

import (
	"os"
	"testing"
)

func TestNoPageIsWrittenIfOneCannotBeMade(t *testing.T) {
	dir := t.TempDir()
	if err := writePages(dir, []byte("no protos")); err == nil {
		t.Error("got no error")
	}
	written, err := os.ReadDir(dir)
	if err != nil || len(written) > 0 {
		t.Fatalf("it wrote %v: %v", written, err)
	}
}
