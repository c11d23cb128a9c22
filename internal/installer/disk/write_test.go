package disk

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/metalrun/metalrun/internal/image/unpack"
)

// pieces is an image of 4 MiB.
type pieces []unpack.Piece

func (p pieces) Walk(ctx context.Context, visit unpack.Visit) (int64, error) {
	for _, piece := range p {
		if err := visit(ctx, piece); err != nil {
			return 0, err
		}
	}
	return 4 * mib, nil
}

var (
	data  = bytes.Repeat([]byte{1}, mib)
	whole = pieces{{Offset: 3 * mib, Size: mib, Data: data}, {Offset: mib, Size: 2 * mib}}
)

// planOnOldData returns a write whose disk has been cleared of its tables, and has old data everywhere else.
func planOnOldData(t *testing.T) *Write {
	head := make([]byte, mib)
	copy(head[446:], []byte{0, 0, 0, 0, 0x83, 0, 0, 0, 0, 8, 0, 0, 0, 8, 0, 0}) // an MBR with one partition
	copy(head[510:], "\x55\xaa")
	file, err := os.Create(filepath.Join(t.TempDir(), "disk"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { file.Close() })
	if _, err := file.Write(bytes.Repeat([]byte{0xa5}, 8*mib)); err != nil {
		t.Fatal(err)
	}
	write, err := Plan(Disk{File: file, Size: 8 * mib, Sector: 512}, head, 0, make([]byte, mib))
	if err != nil {
		t.Fatal(err)
	}
	if err := write.Clear(); err != nil {
		t.Fatal(err)
	}
	return write
}

func TestTheHeadIsNotWrittenIfTheTailCannotBe(t *testing.T) {
	write := planOnOldData(t)
	if err := write.Copy(t.Context(), whole, func(int64) {}); err != nil {
		t.Fatal(err)
	}

	write.disk.Size = 0 // which puts the tail at an offset that cannot be written
	if err := write.Commit(); err == nil {
		t.Error("got no error")
	}
	if !bytes.Equal(write.disk.read(0), make([]byte, mib)) {
		t.Error("the disk has a partition table")
	}
}

func TestOldDataNeverShowsThrough(t *testing.T) {
	for _, canZero := range []bool{true, false} {
		t.Run(fmt.Sprint("the device can zero: ", canZero), func(t *testing.T) {
			write := planOnOldData(t)
			if !canZero {
				write.zeroRange = func(int64, int64) error { return syscall.EOPNOTSUPP }
			}
			if err := write.Copy(t.Context(), whole, func(int64) {}); err != nil {
				t.Fatal(err)
			}
			d := write.disk
			if !unpack.IsZero(d.read(mib)) || !unpack.IsZero(d.read(2*mib)) || !bytes.Equal(d.read(3*mib), data) {
				t.Error("the disk differs from the image")
			}
			if write.cannotZero.Load() == canZero {
				t.Error("the zeros got there the other way")
			}
		})
	}
}

func TestAnImageThatLeavesAGapIsNotWhole(t *testing.T) {
	err := planOnOldData(t).Copy(t.Context(), whole[:1], func(int64) {})
	if !strings.Contains(fmt.Sprint(err), "2097152 of the image's 4194304 bytes") {
		t.Fatalf("got %v", err)
	}
}

func TestACancelStopsZerosToo(t *testing.T) {
	write := planOnOldData(t)
	ctx, cancel := context.WithCancel(t.Context())
	err := write.Copy(ctx, whole, func(int64) { cancel() })
	if err == nil || write.disk.read(mib)[0] != 0xa5 {
		t.Fatalf("it went on, to %v", err)
	}
}
