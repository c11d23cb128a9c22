package unpack

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/iotest"

	"github.com/metalrun/metalrun/internal/fault"
)

var options = Options{
	MaxBytes:  16 << 20,
	MaxWindow: 16 << 20,
	Spool: func(qcow2 io.Reader, _ int64) (io.ReaderAt, error) {
		file, err := io.ReadAll(qcow2)
		return bytes.NewReader(file), err
	},
}

// newDisk has data and zeros, and ends within a block.
func newDisk() []byte {
	disk := make([]byte, 5<<20+1024)
	copy(disk[446:], []byte{0, 0, 0, 0, 0x83, 0, 0, 0, 0, 8, 0, 0, 0, 8, 0, 0})
	copy(disk[510:], "\x55\xaa")
	_, _ = rand.Read(disk[2<<20-3000:][:70_000])
	copy(disk[4<<20:], strings.Repeat("text ", 30_000))
	copy(disk[len(disk)-3:], "end")
	return disk
}

// wrap returns what a script prints. It runs in a folder that has the disk as disk.raw.
func wrap(t testing.TB, disk []byte, script string) []byte {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "disk.raw"), disk, 0o600); err != nil {
		t.Fatal(err)
	}
	const helpers = `qcow2() { qemu-img convert -f raw -O qcow2 "$@" disk.raw disk.qcow2; }
		halves() { head -c 2100000 disk.raw | "$@"; tail -c +2100001 disk.raw | "$@"; }; `
	cmd := exec.Command("sh", "-euc", helpers+script)
	cmd.Dir = dir
	var complaints bytes.Buffer
	cmd.Stderr = &complaints
	file, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v: %s", script, err, &complaints)
	}
	return file
}

// unpackAll lays the pieces over old data.
func unpackAll(from io.Reader) (format string, disk []byte, err error) {
	d, err := Open(NewFile("file", from, nil), options)
	if err != nil {
		return "", nil, err
	}
	disk = slices.Concat(d.Head, bytes.Repeat([]byte{0xa5}, int(options.MaxBytes)))
	var mu sync.Mutex
	size, err := d.Walk(context.Background(), 3, func(_ context.Context, piece Piece) error {
		mu.Lock()
		defer mu.Unlock()
		clear(disk[piece.Offset:][:piece.Size])
		copy(disk[piece.Offset:], piece.Data)
		return nil
	})
	return d.Format(), disk[:size], err
}

func TestEveryFormGivesTheSameDisk(t *testing.T) {
	disk := newDisk()
	for script, want := range map[string]string{
		`cat disk.raw`:                        "raw",
		`halves zstd`:                         "zstd raw",
		`pzstd -q <disk.raw`:                  "zstd raw",
		`halves gzip`:                         "gzip raw",
		`halves bzip2`:                        "bzip2 raw",
		`halves xz -0`:                        "xz raw",
		`xz --x86 --lzma2=preset=0 <disk.raw`: "xz raw",

		`mv disk.raw root.dd; echo text >README; tar -cz README root.dd`:          "gzip tar raw",
		`fallocate -d disk.raw; tar --format=oldgnu -Scz disk.raw`:                "gzip tar raw",
		`fallocate -d disk.raw; tar --format=pax -Sc disk.raw`:                    "tar raw",
		`qcow2; mkdir disk; mv disk.qcow2 disk/os; tar -cz disk`:                  "gzip tar qcow2",
		`zstd -q disk.raw; echo text | gzip >initrd.img; tar -c initrd.img *.zst`: "tar zstd raw",

		`qcow2; cat disk.qcow2`:                                 "qcow2",
		`qcow2 -c; xz -0 <disk.qcow2`:                           "xz qcow2",
		`qcow2 -c -o compat=0.10,cluster_size=512; cat *.qcow2`: "qcow2",
		`qcow2 -c -o cluster_size=2M; cat disk.qcow2`:           "qcow2",
		`qcow2 -c -o compression_type=zstd; cat disk.qcow2`:     "qcow2",
		`qcow2 -o extended_l2=on; cat disk.qcow2`:               "qcow2",
		`qcow2 -o preallocation=metadata; cat disk.qcow2`:       "qcow2",
		// These leave stale data in the file, behind a flag that says zeros.
		`qcow2; qemu-io -c 'write 3M 64k' -c 'write -z 3M 64k' disk.qcow2 >&2; cat disk.qcow2`:                 "qcow2",
		`qcow2 -o extended_l2=on; qemu-io -c 'write 3M 8k' -c 'write -z 3M 8k' disk.qcow2 >&2; cat disk.qcow2`: "qcow2",
	} {
		format, got, err := unpackAll(bytes.NewReader(wrap(t, disk, script)))
		if err != nil || format != want || !bytes.Equal(got, disk) {
			t.Errorf("%s gave %d bytes of %q, %v", script, len(got), format, err)
		}
	}
}

func TestWhatIsNoDiskIsNamed(t *testing.T) {
	disk := newDisk()
	const encrypted = `qcow2 --object secret,id=key,data=text -o encrypt.format=aes,encrypt.key-secret=key; cat disk.qcow2`
	for script, want := range map[string]string{
		`:`:                                   "is empty",
		`echo '<!DOCTYPE html><p>Log in'`:     "an HTML or XML page",
		`echo text`:                           "only 5 bytes",
		`printf 'PK\003\004'; cat disk.raw`:   "a zip archive",
		`xorriso -as mkisofs -quiet disk.raw`: "an ISO",
		`qemu-img convert -O vmdk *.raw a; gzip <a`:                     "a VMDK",
		`qemu-img convert -O vpc *.raw a; cat a`:                        "a VHD,",
		`qemu-img convert -O vhdx *.raw a; cat a`:                       "a VHDX",
		`qemu-img convert -O vmdk *.raw a; echo '<?xml' >b; tar -c a b`: "a tarball with a VMDK",
		`mkdir -p root/usr; mv disk.raw root/usr; tar -C root -cz .`:    "a root file system",
		`echo text >README; tar -c README`:                              "no disk in it",
		`cp disk.raw other.raw; tar -c disk.raw other.raw`:              "two disks",
		`gzip <disk.raw | gzip | gzip | gzip`:                           "too many layers",
		`gzip disk.raw; head -c 30000 disk.raw.gz`:                      "gzip stream is damaged or cut short",
		`zstd -q disk.raw; head -c 30000 disk.raw.zst`:                  "zstd stream is damaged or cut short",
		`xz -0 disk.raw; head -c 30000 disk.raw.xz`:                     "xz stream is damaged or cut short",
		`tar -cf a disk.raw; head -c 3000000 a`:                         "tar stream is damaged or cut short",
		`qcow2; head -c 450000 disk.qcow2`:                              "qcow2 is cut short",
		`qcow2 -c; head -c 340000 disk.qcow2`:                           "cut short",
		encrypted:                                                       "encrypted",
		`truncate -s 17M disk.raw; zstd <disk.raw`:                      "past the limit of 16777216 bytes",
		`qcow2; qemu-img resize -q disk.qcow2 1T; cat disk.qcow2`:       "past the limit",
		`truncate -s 99M first; tar -cz first disk.raw`:                 "past the limit",
		`cat disk.raw | zstd --long=25`:                                 "too much memory",
		`xz --lzma2=dict=32M,mf=hc3,mode=fast <disk.raw`:                "too much memory",
	} {
		_, _, err := unpackAll(bytes.NewReader(wrap(t, disk, script)))
		if !strings.Contains(fmt.Sprint(err), want) || !fault.IsPermanent(err) {
			t.Errorf("%s gave %v, want %s", script, err, want)
		}
	}
}

// A download that gives up on a server that keeps hanging up returns a wrapped EOF.
func TestABrokenConnectionIsNoFaultOfTheImage(t *testing.T) {
	broken := fmt.Errorf("download: %w", io.EOF)
	for _, script := range []string{`:`, `gzip disk.raw; head -c 50000 disk.raw.gz`, `head -c 3000000 disk.raw`} {
		start := bytes.NewReader(wrap(t, newDisk(), script))
		_, _, err := unpackAll(io.MultiReader(start, iotest.ErrReader(broken)))
		if !errors.Is(err, broken) || fault.IsPermanent(err) {
			t.Errorf("%s gave %v", script, err)
		}
	}
}

// No file makes the reader panic, which Open and Walk would hide.
func FuzzQcow2(f *testing.F) {
	small := make([]byte, 2<<20)
	copy(small[1<<20:], "data")
	f.Add(wrap(f, small, `qcow2 -c -o cluster_size=512; cat disk.qcow2`))
	f.Add(wrap(f, small, `qcow2 -o cluster_size=16k,extended_l2=on; cat disk.qcow2`))
	f.Fuzz(func(t *testing.T, file []byte) {
		q, err := parseQcow2(file)
		if err != nil {
			return
		}
		q.file = bytes.NewReader(file)
		if n, err := q.ReadAt(make([]byte, 4096), 1<<20-100); err == nil && n != 4096 {
			t.Fatalf("read %d bytes with no error", n)
		}
	})
}
