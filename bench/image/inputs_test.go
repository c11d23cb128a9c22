package image_test

import (
	"bytes"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/metalrun/metalrun/test/harness"
)

const (
	mib       = 1 << 20
	largeSize = 10 << 30
	diskSize  = largeSize + 64*mib
)

// shell runs a script with two files as $1 and $2.
func shell(b *testing.B, script, from, to string) string {
	b.Helper()
	output, err := exec.Command("bash", "-euo", "pipefail", "-c", script, "bash", from, to).CombinedOutput()
	if err != nil {
		b.Fatalf("%s: %v: %s", script, err, output)
	}
	return string(output)
}

// makeInputs returns a folder with the lab's image in each form. It is kept beside that image.
func makeInputs(b *testing.B) string {
	image := harness.Must(filepath.EvalSymlinks(filepath.Join(harness.Root(), "bin/lab-image")))(b)
	dir := strings.TrimSuffix(image, ".raw.zst") + "-bench"
	if err := os.MkdirAll(dir, 0o755); err != nil {
		b.Fatal(err)
	}
	convert := func(from, name, script string) string {
		path := filepath.Join(dir, name)
		if _, err := os.Stat(path); err != nil {
			shell(b, script, from, path+".new")
			shell(b, `mv "$1" "$2"`, path+".new", path)
		}
		return path
	}
	convert(image, "zst", `cp "$1" "$2"`)
	raw := convert(image, "raw", `zstd -qdc "$1" >"$2"`)
	convert(raw, "gz", `pigz -c "$1" >"$2"`)
	convert(raw, "xz", `xz -T0 -3 --block-size=12MiB -c "$1" >"$2"`) // in blocks, so that xz can unpack it on all cores
	qcow2 := convert(raw, "qcow2", `qemu-img convert -c -f raw -O qcow2 "$1" "$2"`)
	convert(qcow2, "large", `cp "$1" "$2"; qemu-img resize -q -f qcow2 "$2" 10G`)
	return dir
}

// target is the file that stands for a disk.
type target struct {
	*testing.B
	file *os.File
	// raw is the lab's image, which has a size of rawSize.
	raw     *os.File
	rawSize int64
}

func newTarget(b *testing.B, inputs string) *target {
	t := &target{B: b, raw: harness.Must(os.Open(filepath.Join(inputs, "raw")))(b)}
	t.rawSize = harness.Must(t.raw.Stat())(b).Size()
	t.file = harness.Must(os.OpenFile(filepath.Join(b.TempDir(), "disk"), os.O_RDWR|os.O_CREATE|syscall.O_DIRECT, 0o600))(b)
	b.Cleanup(func() {
		t.raw.Close()
		t.file.Close()
	})
	if err := t.file.Truncate(diskSize); err != nil {
		b.Fatal(err)
	}
	return t
}

// oldBlocks lists the MiBs that hold old data: all where the lab's image goes, and one in 64 after that.
func (t *target) oldBlocks(size int64) (offsets []int64) {
	for offset := int64(0); offset < size; offset += mib {
		if offset < t.rawSize || offset%(64*mib) == 0 {
			offsets = append(offsets, offset)
		}
	}
	return offsets
}

// soil gives every writer the same disk to begin with.
func (t *target) soil(size int64) {
	old := bytes.Repeat([]byte{0xa5}, mib)
	for _, offset := range t.oldBlocks(size) {
		harness.Must(t.file.WriteAt(old, offset))(t)
	}
	if err := t.file.Sync(); err != nil {
		t.Fatal(err)
	}
}

// check requires the image, and none of the old data. The first MiB is left out, since the installer edits its table.
func (t *target) check(writer string, size int64) {
	got := make([]byte, mib)
	want := make([]byte, mib)
	for _, offset := range t.oldBlocks(size)[1:] {
		harness.Must(t.file.ReadAt(got, offset))(t)
		clear(want)
		if _, err := t.raw.ReadAt(want, offset); err != nil && err != io.EOF {
			t.Fatal(err)
		}
		if !bytes.Equal(got, want) {
			t.Fatalf("after %s, the disk differs from the image at %d MiB", writer, offset/mib)
		}
	}
}
