package disk

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"
)

func TestTheHeadIsNotWrittenIfTheTailCannotBe(t *testing.T) {
	image := make([]byte, 2*mib)
	copy(image[mbrEntriesAt:], []byte{0, 0, 0, 0, 0x83, 0, 0, 0, 0, 8, 0, 0, 0, 8, 0, 0})
	copy(image[mbrSignatureAt:], "\x55\xaa")
	file, err := os.Create(filepath.Join(t.TempDir(), "disk"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	d := Disk{File: file, Size: 8 * mib, Sector: 512}
	write, err := Plan(d, bytes.NewReader(image), 0, make([]byte, mib))
	if err != nil {
		t.Fatal(err)
	}
	if err := write.Copy(t.Context(), func(int64) {}); err != nil {
		t.Fatal(err)
	}

	write.disk.Size = 0 // which puts the tail at an offset that cannot be written
	if err := write.Commit(); err == nil {
		t.Error("got no error")
	}
	if !bytes.Equal(d.read(0), make([]byte, mib)) {
		t.Error("the disk has a partition table")
	}
}
