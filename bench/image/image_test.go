// Package image_test measures the installer's writing of an image, through a real edge, beside the native tools. Run
// it with "make bench-image".
//
// The native tools read the original file from the page cache, and check no checksum. The installer enrols, makes the
// seed, gets the image over TLS from an edge on the same cores, and verifies it. All end in a sync.
package image_test

import (
	"cmp"
	"crypto/rand"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/metalrun/metalrun/bench/measure"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/subprocess"
	"github.com/metalrun/metalrun/test/harness"
	"github.com/metalrun/metalrun/test/stubapi"
)

var (
	rounds = flag.Int("image.rounds", 3, "how often each writer takes its turn; the medians count")
	forms  = flag.String("image.forms", ".", "pattern of the forms to measure")
)

// piped are the ways to write what a command unpacks. The sparse one first has the old data zeroed.
func piped(command string) map[string]string {
	const dd = ` "$1" | dd of="$2" bs=1M iflag=fullblock status=none oflag=direct conv=notrunc,fsync`
	return map[string]string{
		command + " | dd, direct": command + dd,
		command + " | dd, sparse": `fallocate -p -l $size "$2"; ` + command + dd + ",sparse",
		command + ", cached":      command + ` "$1" 1<>"$2"; sync "$2"`,
	}
}

func zstdWays() map[string]string {
	ways := piped("zstd -dc")
	ways["zstd -dc --sparse, cached"] = `fallocate -p -l $size "$2"; zstd -dc --sparse "$1" 1<>"$2"; sync "$2"`
	return ways
}

var converted = map[string]string{
	"qemu-img convert, direct": `qemu-img convert -n -W -m 16 -t none -f qcow2 -O raw "$1" "$2"; sync "$2"`,
	"qemu-img convert, cached": `qemu-img convert -n -W -m 16 -t writeback -f qcow2 -O raw "$1" "$2"; sync "$2"`,
}

// form is the lab's image in one form.
type form struct {
	name, file string
	native     map[string]string
	// target is how many times as fast as the best native way the prepared form is to be written.
	target float64
	// unprepared means that it is also written with no preparation.
	unprepared bool

	image    *v1.Image
	contents *v1.ImageContents
	// seconds has the times of each writer.
	seconds map[string][]float64
}

const (
	prepared   = "prepared"
	unprepared = "unprepared"
)

func (f *form) median(writer string) float64 {
	return slices.Sorted(slices.Values(f.seconds[writer]))[len(f.seconds[writer])/2]
}

func (f *form) bestNative() string {
	return slices.MinFunc(slices.Collect(maps.Keys(f.native)), func(a, b string) int { return cmp.Compare(f.median(a), f.median(b)) })
}

type bench struct {
	*target
	api    *stubapi.Server
	edge   *harness.Server
	inputs string
	// peakMiB has the installer's peak memory, by writer.
	peakMiB map[string]float64
}

func BenchmarkImage(b *testing.B) {
	all := []*form{
		{name: "zstd", file: "zst", native: zstdWays(), target: 1},
		{name: "gzip", file: "gz", native: piped("pigz -dc"), target: 1.5},
		{name: "xz", file: "xz", native: piped("xz -T0 -dc"), target: 1.5},
		{name: "qcow2", file: "qcow2", native: converted, target: 1.5, unprepared: true},
		{name: "qcow2 of 10 GiB", file: "large", native: converted, target: 1.5, unprepared: true},
	}
	chosen := regexp.MustCompile(*forms)
	all = slices.DeleteFunc(all, func(f *form) bool { return !chosen.MatchString(f.name) })

	inputs := makeInputs(b)
	r := &bench{target: newTarget(b, inputs), api: stubapi.New(b), inputs: inputs, peakMiB: map[string]float64{}}
	r.startEdge()
	for _, f := range all {
		r.prepare(f)
	}
	limit := &form{name: "raw", file: "raw", contents: &v1.ImageContents{SizeBytes: uint64(r.rawSize)}, seconds: map[string][]float64{}}
	for range *rounds {
		r.turn(limit, "dd", r.native(limit, `dd if="$1" of="$2" bs=4M status=none oflag=direct conv=notrunc,fsync`))
		for _, f := range all {
			for _, name := range slices.Sorted(maps.Keys(f.native)) {
				r.turn(f, name, r.native(f, f.native[name]))
			}
			// Only the fastest takes part in the later rounds.
			best := f.bestNative()
			f.native = map[string]string{best: f.native[best]}
			r.turn(f, prepared, func() float64 { return r.install(f, prepared) })
			if f.unprepared {
				r.turn(f, unprepared, func() float64 { return r.install(f, unprepared) })
			}
		}
	}
	r.install(all[0], prepared, "GOMAXPROCS=128")

	fmt.Printf("The disk's limit: dd writes the raw %d MiB in %.2f s\n", r.rawSize/mib, limit.median("dd"))
	r.report(all)
	b.ReportMetric(0, "ns/op")
}

func (r *bench) startEdge() {
	addr := harness.FreeAddr(r)
	cmd := exec.CommandContext(r.Context(), harness.Program(r, "bootedge"), "--api-url", r.api.URL, "--token-file", r.api.TokenFile,
		"--edge-id", "bench", "--data-dir", r.TempDir(), "--files-dir", r.inputs, "--boot-addr", addr)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		r.Fatal(err)
	}
	r.Cleanup(func() { _ = cmd.Wait() }) // the context has killed it
	r.edge = &harness.Server{Process: &subprocess.Process{Process: cmd.Process}, Addr: addr}
	r.api.AwaitEdge()
}

func (r *bench) prepare(f *form) {
	sum := shell(r.B, `sha256sum "$1"`, filepath.Join(r.inputs, f.file), "")[:64]
	f.image = &v1.Image{ImageId: f.file, Url: "/files/" + f.file, Checksum: sum}
	f.seconds = map[string][]float64{}
	order := &v1.ImageOrder{Image: f.image}
	began := time.Now()
	usedBefore := r.cpuSeconds()
	r.api.Order(order)
	status := r.api.AwaitEnd(order)
	if status.GetPhase() != v1.ImageStatus_READY {
		r.Fatal(status)
	}
	f.contents = status.GetContents()
	fmt.Printf("Preparing %-16s takes %.1f s (%.1f s of CPU): a file of %d MiB, with %d MiB of data, becomes %d MiB\n",
		f.name, time.Since(began).Seconds(), r.cpuSeconds()-usedBefore,
		f.contents.GetFileBytes()/mib, f.contents.GetDataBytes()/mib, f.contents.GetPreparedBytes()/mib)
}

// turn lets one writer write, and the first time checks what it has written.
func (r *bench) turn(f *form, writer string, write func() (seconds float64)) {
	size := int64(f.contents.GetSizeBytes())
	r.soil(size)
	usedBefore := r.cpuSeconds()
	f.seconds[writer] = append(f.seconds[writer], write())
	if len(f.seconds[writer]) == 1 {
		fmt.Printf("  %-16s %-26s %5.2f s at first, with %5.2f s of CPU\n", f.name, writer, f.seconds[writer][0], r.cpuSeconds()-usedBefore)
		r.check(writer, size)
	}
}

// cpuSeconds is the processor time of the edge, and of all writers that have ended.
func (r *bench) cpuSeconds() float64 {
	var writers syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_CHILDREN, &writers); err != nil {
		r.Fatal(err)
	}
	edge := measure.CPU(r, r.edge)
	return (edge + time.Duration(writers.Utime.Nano()+writers.Stime.Nano())).Seconds()
}

func (r *bench) native(f *form, script string) func() float64 {
	return func() float64 {
		began := time.Now()
		shell(r.B, fmt.Sprintf("size=%d; %s", r.rawSize, script), filepath.Join(r.inputs, f.file), r.file.Name())
		return time.Since(began).Seconds()
	}
}

func (r *bench) install(f *form, writer string, environment ...string) (seconds float64) {
	task := &v1.WriteImageTask{Image: f.image}
	if writer == prepared {
		task.PreparedVersion = f.contents.GetVersion()
	}
	attempt := rand.Text()
	r.api.Offer(attempt, task)
	defer r.api.Withdraw(attempt)
	cmd := exec.Command(os.Args[0], "install", r.edge.Addr, attempt, r.api.Pin, r.file.Name())
	cmd.Env = append(os.Environ(), environment...)
	output, err := cmd.CombinedOutput()
	if err != nil {
		r.Fatalf("%v: %s", err, output)
	}
	// Only a download has a checksum in its outcome.
	if downloaded := r.api.Outcome(attempt).GetImageChecksum() != ""; downloaded != (writer == unprepared) {
		r.Fatalf("the installer did not write the image %s", writer)
	}
	var peakKiB float64
	harness.Must(fmt.Sscan(string(output), &seconds, &peakKiB))(r)
	r.peakMiB[writer] = max(r.peakMiB[writer], peakKiB/1024)
	return seconds
}

func (r *bench) report(all []*form) {
	byFile := map[string]*form{}
	for _, f := range all {
		byFile[f.file] = f
		native := f.bestNative()
		compare := func(writer string, target float64) {
			beside := fmt.Sprintf("%.2f s beside %.2f s for %s", f.median(writer), f.median(native), native)
			measure.Report("Speed of "+writer+" "+f.name, f.median(native)/f.median(writer), "x", "at least", target, beside)
		}
		compare(prepared, f.target)
		if f.unprepared {
			compare(unprepared, 0.8)
		}
	}
	if small, large := byFile["qcow2"], byFile["large"]; small != nil && large != nil {
		for _, writer := range []string{prepared, unprepared} {
			measure.Report("Time of 10 GiB over that of 800 MiB, "+writer, large.median(writer)/small.median(writer), "x", "under", 1.5, "")
		}
	}
	measure.Report("The installer's peak memory, prepared", r.peakMiB[prepared], "MiB", "under", 256, "also as if on 128 cores")
	if peak, measured := r.peakMiB[unprepared]; measured {
		measure.Report("The installer's peak memory, unprepared qcow2", peak, "MiB", "under", 256, "it holds the file, to verify it first")
	}
}
