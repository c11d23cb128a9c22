// Package measure is what the benchmarks share: how they read a process, and how they report.
package measure

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/metalrun/metalrun/test/harness"
)

// Report prints a figure beside its target, which is "at least" or "under" a number. A miss is no failure.
func Report(what string, figure float64, unit, bound string, target float64, beside string) {
	met := figure < target
	if bound == "at least" {
		met = figure >= target
	}
	verdict := "met"
	if !met {
		verdict = "MISSED"
	}
	fmt.Printf("%-54s %7.2f %-3s (%s %g: %s) %s\n", what, figure, unit, bound, target, verdict, beside)
}

// Percentile sorts some durations, and returns one of them in milliseconds.
func Percentile(took []time.Duration, percent int) float64 {
	slices.Sort(took)
	return float64(took[len(took)*percent/100]) / float64(time.Millisecond)
}

// Memory returns a field of /proc/PID/status in MB of a million bytes. VmRSS is what is resident, and VmHWM its peak.
// RssAnon is the process's own part of that: the rest is mapped files, which the kernel shares and can drop.
func Memory(b testing.TB, server *harness.Server, field string) float64 {
	status := harness.Must(os.ReadFile(fmt.Sprintf("/proc/%d/status", server.Pid)))(b)
	kibibytes := regexp.MustCompile(field + `:\s*(\d+)`).FindSubmatch(status)[1]
	return harness.Must(strconv.ParseFloat(string(kibibytes), 64))(b) * 1024 / 1e6
}

// CPU returns the processor time that a process's threads have used.
func CPU(b testing.TB, server *harness.Server) (used time.Duration) {
	for _, thread := range harness.Must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", server.Pid)))(b) {
		var nanoseconds int64
		stat := harness.Must(os.ReadFile(thread))(b)
		harness.Must(fmt.Sscan(string(stat), &nanoseconds))(b)
		used += time.Duration(nanoseconds)
	}
	return used
}

// Metric returns the value of a metric that has no labels.
func Metric(b testing.TB, server *harness.Server, name string) float64 {
	_, text := server.Get("/metrics")
	found := regexp.MustCompile(`(?m)^` + name + ` (\S+)$`).FindStringSubmatch(text)
	if found == nil {
		b.Fatal("there is no metric", name)
	}
	return harness.Must(strconv.ParseFloat(found[1], 64))(b)
}
