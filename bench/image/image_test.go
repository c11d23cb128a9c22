// Package image_test measures the installer's writing of an image beside a shell pipeline. Run it with
// "make bench-image".
package image_test

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/installer/disk"
	"github.com/metalrun/metalrun/internal/installer/fetch"
	"github.com/metalrun/metalrun/internal/installer/host"
	"github.com/metalrun/metalrun/internal/installer/seed"
	"github.com/metalrun/metalrun/test/harness"
)

// TestMain is also the writer, in a process of its own so that its memory can be measured.
func TestMain(m *testing.M) {
	if len(os.Args) == 5 && os.Args[1] == "write" {
		if err := openAndWrite(os.Args[2], os.Args[3], os.Args[4]); err != nil {
			log.Fatal(err)
		}
		return
	}
	m.Run()
}

const diskSize = 1200 << 20

func openAndWrite(url, sum, path string) error {
	file, err := host.Machine{}.OpenDisk(path)
	if err != nil {
		return err
	}
	return write(url, sum, file)
}

// write does what the installer does between its two reports, the seed and the checksum included.
func write(url, sum string, file *os.File) error {
	cidata, err := seed.New(seed.Files{}, &v1.WriteImageTask{}, "02:00:00:00:00:01", 512)
	if err != nil {
		return err
	}
	image, err := fetch.Open(context.Background(), &v1.Image{Url: url, Sha256: sum}, "", 0, log.Printf)
	if err != nil {
		return err
	}
	plan, err := disk.Plan(disk.Disk{File: file, Size: diskSize, Sector: 512}, image, 0, cidata.Volume)
	if err != nil {
		return err
	}
	if err := plan.Copy(context.Background(), func(int64) {}); err != nil {
		return err
	}
	if err := image.Verify(); err != nil {
		return err
	}
	return plan.Commit()
}

func TestAnImageWithAWrongChecksumIsNotCommitted(t *testing.T) {
	image := make([]byte, 2<<20)
	copy(image[446:], []byte{0, 0, 0, 0, 0x83, 0, 0, 0, 0, 8, 0, 0, 0, 8, 0, 0}) // an MBR with one partition
	copy(image[510:], "\x55\xaa")
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(image) }))
	defer server.Close()
	file := harness.Must(os.Create(filepath.Join(t.TempDir(), "disk")))(t)
	defer file.Close()

	err := write(server.URL, "wrong", file)
	harness.Contains(t, fmt.Sprint(err), "checksum mismatch")
	mbr := make([]byte, 512)
	harness.Must(file.ReadAt(mbr, 0))(t)
	if !bytes.Equal(mbr, make([]byte, 512)) {
		t.Error("the disk has a partition table")
	}
}

func BenchmarkImage(b *testing.B) {
	path := filepath.Join(harness.Root(), "bin/lab-image")
	target := filepath.Join(b.TempDir(), "disk")
	// The file is hashed by another process: a child's peak memory starts from its parent's.
	sum := string(harness.Must(exec.Command("sha256sum", path).Output())(b)[:64])
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { http.ServeFile(w, r, path) }))
	defer server.Close()
	run := func(name string, args ...string) (seconds float64, peakKiB int64) {
		cmd := exec.Command(name, args...)
		began := time.Now()
		if output, err := cmd.CombinedOutput(); err != nil {
			b.Fatalf("%v: %s", err, output)
		}
		usage, _ := cmd.ProcessState.SysUsage().(*syscall.Rusage)
		return time.Since(began).Seconds(), usage.Maxrss
	}
	run("dd", "if=/dev/zero", "of="+target, "bs=4M", fmt.Sprint("count=", diskSize>>22), "oflag=direct", "status=none")

	// They take turns, and the medians count. The baseline is the faster of its two ways to write.
	var ours, direct, cached []float64
	var peak int64
	pipeline := func(flag string) float64 {
		const script = `curl -fsS --noproxy '*' "$0" | zstd -d | dd of="$1" bs=4M iflag=fullblock conv=notrunc,fsync status=none $2`
		seconds, _ := run("bash", "-o", "pipefail", "-c", script, server.URL, target, flag)
		return seconds
	}
	for range 5 {
		direct = append(direct, pipeline("oflag=direct"))
		cached = append(cached, pipeline(""))
		seconds, memory := run(os.Args[0], "write", server.URL, sum, target)
		ours = append(ours, seconds)
		peak = max(peak, memory)
	}
	median := func(times []float64) float64 { return slices.Sorted(slices.Values(times))[len(times)/2] }
	baseline := min(median(direct), median(cached))
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(ours), "metalrun-s")
	b.ReportMetric(baseline, "pipeline-s")
	b.ReportMetric(baseline/median(ours), "speed-ratio")
	b.ReportMetric(float64(peak)/1024, "peak-MiB")
}
