// Package share_test measures installers that write one image at the same time. Run it with "make bench-share".
//
// Each is a process in a network namespace of its own, on a bridge with a real edge. tc's tbf limits every link alike
// in both directions. The links are slow and the image is small, so that the links are the limit and this host is not.
package share_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/metalrun/metalrun/bench/measure"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/image/layout"
	"github.com/metalrun/metalrun/internal/lab/subprocess"
	"github.com/metalrun/metalrun/test/diskimage"
	"github.com/metalrun/metalrun/test/harness"
	"github.com/metalrun/metalrun/test/stubapi"
)

var cases = flag.String("share.cases", ".", "pattern of the cases to measure beside the one alone")

const (
	mib = 1 << 20
	// linkMbits carry the small image in 17 seconds.
	linkMbits = 4
)

// setup is one case.
type setup struct {
	name       string
	installers int
	// apart is the time from one installer's start to the next.
	apart       time.Duration
	image       []byte
	mbits       int
	sharingOff  bool
	environment []string
}

// result is what a case has measured.
type result struct {
	// seconds go from the first start until all are done, and slowest are those of one installer.
	seconds, slowest float64
	copies           float64
	peakMiB          float64
}

func BenchmarkShare(b *testing.B) {
	makeBridge(b)
	r := &rack{B: b, nextHost: 2}
	small := newImage(96, 84<<10)
	alone := r.run(setup{name: "alone", installers: 1, image: small, mbits: linkMbits})
	peakMiB := alone.peakMiB
	chosen := regexp.MustCompile(*cases)
	try := func(s setup, report func(result)) {
		if chosen.MatchString(s.name) {
			got := r.run(s)
			peakMiB = max(peakMiB, got.peakMiB)
			report(got)
		}
	}

	try(setup{name: "together", installers: 32, image: small, mbits: linkMbits}, func(got result) {
		measure.Report("Copies that the edge sends to 32", got.copies, "", "under", 4, "")
		measure.Report("Time of 32 over that of one", got.seconds/alone.seconds, "x", "under", 3, "")
	})
	try(setup{name: "staggered", installers: 32, apart: 600 * time.Millisecond, image: small, mbits: linkMbits}, func(got result) {
		measure.Report("Copies that the edge sends to 32, staggered", got.copies, "", "under", 4, "")
		measure.Report("Time of the slowest of those over that of one", got.slowest/alone.seconds, "x", "under", 3, "")
	})
	try(setup{name: "off", installers: 3, image: small, mbits: linkMbits, sharingOff: true}, func(got result) {
		fmt.Printf("The baseline, with sharing off and only 3 installers: %.2f copies, in %.2f times the time of one\n",
			got.copies, got.seconds/alone.seconds)
	})
	// The small image fits in memory. This one does not, has the largest chunks, and comes as fast as this host can go.
	large := setup{name: "memory", installers: 8, image: newImage(160, mib), mbits: 1000, environment: []string{"GOMAXPROCS=16"}}
	try(large, func(result) {})
	measure.Report("An installer's peak memory", peakMiB, "MiB", "under", 256, "")
	b.ReportMetric(0, "ns/op")
}

// newImage returns a disk with an MBR, and after that chunks that each begin with some random bytes.
func newImage(chunks, randomBytes int) []byte {
	image := make([]byte, (1+chunks)*mib)
	const partition = 446
	image[partition+4] = 0x83
	binary.LittleEndian.PutUint32(image[partition+8:], mib/512)
	binary.LittleEndian.PutUint32(image[partition+12:], uint32(chunks*mib/512))
	copy(image[510:], "\x55\xaa")
	for offset := mib; offset < len(image); offset += mib {
		_, _ = rand.Read(image[offset:][:randomBytes])
	}
	return image
}

type rack struct {
	*testing.B
	// nextHost gives each installer an address of its own, so that no ARP entry is stale.
	nextHost int
}

// process is an installer that begins when start is closed.
type process struct {
	cmd            *exec.Cmd
	start          io.Closer
	disk           string
	output, stderr bytes.Buffer
}

func (r *rack) run(s setup) result {
	ctx, cancel := context.WithTimeout(r.Context(), 5*time.Minute)
	defer cancel()
	dir := r.TempDir()
	defer os.RemoveAll(dir)
	api := stubapi.New(r)
	edge, stopEdge := r.startEdge(api, dir, s)
	defer stopEdge()
	task, contents := r.prepare(api, dir, s.image)
	var processes []*process
	for range s.installers {
		attempt := rand.Text()
		api.Offer(attempt, task)
		processes = append(processes, r.launch(ctx, attempt, api.Pin, filepath.Join(dir, attempt), s))
	}

	usedBefore := r.childrenCPU()
	began := time.Now()
	for i, p := range processes {
		time.Sleep(time.Until(began.Add(time.Duration(i) * s.apart)))
		p.start.Close()
	}
	for _, p := range processes {
		if err := p.cmd.Wait(); err != nil {
			r.Fatalf("%v: %s", err, &p.stderr)
		}
	}
	got := result{seconds: time.Since(began).Seconds()}
	used := r.childrenCPU() - usedBefore

	warnings := 0
	for _, p := range processes {
		var seconds, peakKiB float64
		harness.Must(fmt.Fscan(&p.output, &seconds, &peakKiB))(r)
		got.slowest = max(got.slowest, seconds)
		got.peakMiB = max(got.peakMiB, peakKiB/1024)
		warnings += strings.Count(p.stderr.String(), "taking no more")
		r.check(p.disk, s.image)
	}
	size := float64(contents.GetPreparedBytes())
	got.copies = measure.Metric(r, edge, "metalrun_edge_image_sent_bytes_total") / size
	shared := measure.Metric(r, edge, "metalrun_edge_image_shared_bytes_total") / size
	fmt.Printf("%-9s %2d x %.0f MiB at %d Mbit/s: %.1f s, the slowest %.1f s; %.2f copies from the edge and %.2f from peers; "+
		"%d peers given up; %.0f MiB of memory; %.1f s of the installers' CPU\n",
		s.name, s.installers, size/mib, s.mbits, got.seconds, got.slowest, got.copies, shared, warnings, got.peakMiB, used.Seconds())
	return got
}

func (r *rack) startEdge(api *stubapi.Server, dir string, s setup) (edge *harness.Server, stop func()) {
	limitEdge(r.B, s.mbits)
	ctx, cancel := context.WithCancel(r.Context())
	cmd := exec.CommandContext(ctx, harness.Program(r, "bootedge"), "--api-url", api.URL, "--token-file", api.TokenFile,
		"--edge-id", "bench", "--data-dir", r.TempDir(), "--files-dir", dir, "--boot-addr", edgeAddr,
		fmt.Sprint("--share-images=", !s.sharingOff))
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		r.Fatal(err)
	}
	api.AwaitEdge()
	return &harness.Server{Process: &subprocess.Process{Process: cmd.Process}, Addr: edgeAddr}, func() {
		cancel()
		_ = cmd.Wait() // it has been killed
	}
}

func (r *rack) prepare(api *stubapi.Server, dir string, file []byte) (*v1.WriteImageTask, *v1.ImageContents) {
	if err := os.WriteFile(filepath.Join(dir, "os.img"), file, 0o600); err != nil {
		r.Fatal(err)
	}
	order := &v1.ImageOrder{Image: &v1.Image{ImageId: "os", Url: "/files/os.img", Checksum: diskimage.SHA256(file)}}
	api.Order(order)
	status := api.AwaitEnd(order)
	if status.GetPhase() != v1.ImageStatus_READY {
		r.Fatal(status)
	}
	return &v1.WriteImageTask{Image: order.GetImage(), PreparedVersion: status.GetContents().GetVersion()}, status.GetContents()
}

func (r *rack) launch(ctx context.Context, attempt, pin, disk string, s setup) *process {
	file := harness.Must(os.Create(disk))(r)
	defer file.Close()
	if err := file.Truncate(layout.MinDiskSize(int64(len(s.image)))); err != nil {
		r.Fatal(err)
	}
	p := &process{cmd: exec.CommandContext(ctx, os.Args[0], "install", attempt, pin, disk), disk: disk}
	p.cmd.Env = append(os.Environ(), s.environment...)
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGKILL}
	p.cmd.Stdout = &p.output
	p.cmd.Stderr = &p.stderr
	p.start = harness.Must(p.cmd.StdinPipe())(r)
	if err := p.cmd.Start(); err != nil {
		r.Fatal(err)
	}
	plugIn(r.B, p.cmd.Process.Pid, r.nextHost, s.mbits)
	r.nextHost++
	return p
}

// check leaves out the first MiB, since the installer edits its table.
func (r *rack) check(disk string, image []byte) {
	file := harness.Must(os.Open(disk))(r)
	defer file.Close()
	got := make([]byte, mib)
	for offset := mib; offset < len(image); offset += mib {
		harness.Must(file.ReadAt(got, int64(offset)))(r)
		if !bytes.Equal(got, image[offset:][:mib]) {
			r.Fatalf("a disk differs from the image at %d MiB", offset/mib)
		}
	}
}

func (r *rack) childrenCPU() time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_CHILDREN, &usage); err != nil {
		r.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}
