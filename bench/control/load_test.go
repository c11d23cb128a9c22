package control_test

import (
	"flag"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/metalrun/metalrun/bench/measure"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers/fake"
	"github.com/metalrun/metalrun/test/harness"
)

func BenchmarkInProgress(b *testing.B) {
	s := newSite(b, 10_000, fake.StepDelayLabel, "60s")
	residentBefore := measure.Memory(b, s.executor, "VmRSS")
	ownBefore := measure.Memory(b, s.executor, "RssAnon")
	var succeeded atomic.Int64
	stop := s.watch(s.Client, "phase=SUCCEEDED", func(*v1.RunEvent) { succeeded.Add(1) })
	defer stop()
	s.each(s.size, func(i int) error { return errorOf(s.start(id(i))) })
	var most, connections, ownPeak float64
	s.Until("every run has succeeded", func() bool {
		time.Sleep(500 * time.Millisecond)
		most = max(most, s.count("SELECT count(*) FROM runs WHERE finished_at IS NULL AND phase = 'RUNNING'"))
		connections = max(connections, s.count("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'metalrun-executor'"))
		ownPeak = max(ownPeak, measure.Memory(b, s.executor, "RssAnon")) // the kernel keeps no peak of this
		return succeeded.Load() == int64(s.size)
	})
	if most < float64(s.size) || connections == 0 {
		b.Fatalf("%v runs were in progress at once, on %v connections", most, connections)
	}
	residentPeak := measure.Memory(b, s.executor, "VmHWM")
	leasesLost := measure.Metric(b, s.executor, "metalrun_leases_lost_total")
	measure.Report("10,000 runs in progress: the executor's peak memory", residentPeak, "MB", "under", 512,
		fmt.Sprintf("resident, %.0f MB of it its own; before, %.0f and %.0f MB", ownPeak, residentBefore, ownBefore))
	measure.Report("10,000 runs in progress: its connections", connections, "", "under", 21, "")
	measure.Report("10,000 runs in progress: leases lost", leasesLost, "", "under", 1, "")
}

// Each watcher has a connection and two machines of its own. Delivery is timed from the event's own timestamp.
func BenchmarkWatchers(b *testing.B) {
	const runs = 2000
	s := newSite(b, runs)
	round := func(filters ...string) (p99, transactions float64) {
		var mu sync.Mutex
		var took []time.Duration
		for _, filter := range filters {
			stop := s.watch(s.Dial(s.APIAddr), filter, func(event *v1.RunEvent) {
				mu.Lock()
				defer mu.Unlock()
				took = append(took, time.Since(event.GetTs().AsTime()))
			})
			defer stop()
		}
		committed := func() float64 {
			time.Sleep(11 * time.Second) // a backend reports its counts at the latest 10 s after it goes idle
			return s.count("SELECT sum(xact_commit + xact_rollback) FROM pg_stat_database")
		}
		before := committed()
		began := time.Now()
		s.each(runs, func(i int) error {
			time.Sleep(time.Until(began.Add(time.Duration(i) * time.Second / 100)))
			return errorOf(s.start(id(i)))
		})
		transactions = committed() - before
		mu.Lock()
		defer mu.Unlock()
		if len(took) != 3*runs {
			b.Fatalf("%d events were delivered, and not %d", len(took), 3*runs)
		}
		return measure.Percentile(took, 99), transactions
	}
	var filters []string
	for i := range 1000 {
		filters = append(filters, fmt.Sprintf("machine_id=%s OR machine_id=%s", id(i), id(i+1000)))
	}
	oneP99, oneLoad := round("")
	p99, load := round(filters...)
	measure.Report("1,000 watchers at 100 runs/s: delivery, p99", p99, "ms", "under", 100,
		fmt.Sprintf("one watcher %.1f ms", oneP99))
	measure.Report("1,000 watchers: transactions over those of one", load/oneLoad, "", "under", 1.1,
		fmt.Sprintf("%.0f beside %.0f", load, oneLoad))
}

func BenchmarkIdle(b *testing.B) {
	s := newSite(b, 10)
	s.Succeeds(harness.Must(s.start(id(0)))(b))
	cpu := func() float64 {
		return s.sumOverServers(func(p *harness.Server) float64 { return measure.CPU(b, p).Seconds() })
	}
	time.Sleep(10 * time.Second)
	before := cpu()
	time.Sleep(30 * time.Second)
	measure.Report("idle apiserver, executor and edge: share of a core", 100*(cpu()-before)/30, "%", "under", 1, "")
	measure.Report("idle apiserver, executor and edge: their own memory", s.ownMemory(), "MB", "under", 128,
		fmt.Sprintf("%.0f MB resident, with the programs' files", s.residentMemory()))
}

var soak = flag.Int("soak", 20, "minutes that the soak lasts")

// The second quarter is the baseline for the last, since the first has the warming up.
func BenchmarkSoak(b *testing.B) {
	s := newSite(b, 2000)
	countGoroutines := func(p *harness.Server) float64 { return measure.Metric(b, p, "go_goroutines") }
	var rates, resident, own, goroutines []float64
	for minute := range *soak {
		rates = append(rates, s.flow(time.Minute))
		resident = append(resident, s.residentMemory())
		own = append(own, s.ownMemory())
		time.Sleep(time.Second)
		goroutines = append(goroutines, s.sumOverServers(countGoroutines))
		fmt.Printf("minute %2d: %.0f runs/s, %.0f MB resident, %.0f MB their own, %.0f goroutines\n",
			minute+1, rates[minute], resident[minute], own[minute], goroutines[minute])
	}
	drift := func(what string, series []float64, bound string, target float64) {
		quarter := len(series) / 4
		median := func(part []float64) float64 { return slices.Sorted(slices.Values(part))[quarter/2] }
		early := median(series[quarter : 2*quarter])
		late := median(series[len(series)-quarter:])
		beside := fmt.Sprintf("%.0f beside %.0f", late, early)
		measure.Report("soak: "+what+", last quarter over second", late/early, "", bound, target, beside)
	}
	drift("runs/s", rates, "at least", 0.9)
	drift("resident MB", resident, "under", 1.1)
	drift("own MB", own, "under", 1.1)
	drift("goroutines", goroutines, "under", 1.1)
}
