package control_test

import (
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/metalrun/metalrun/bench/measure"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers/fake"
	"github.com/metalrun/metalrun/test/harness"
)

// pastRuns copies one finished run with its log and its events, since making a million through the API would
// take as long as all the other benchmarks. Their ids sort before those of real runs.
const pastRuns = `
	CREATE TEMP TABLE past AS
		SELECT i, 'run-0' || lpad(i::text, 18, '0') AS run_id, 'm-' || lpad((i % 100000)::text, 6, '0') AS machine_id
		FROM generate_series(1, 1000000) i;
	CREATE TEMP TABLE model AS SELECT * FROM runs WHERE phase = 'SUCCEEDED' LIMIT 1;
	CREATE TEMP TABLE model_events AS SELECT row_number() OVER (ORDER BY seq) AS n, events.* FROM events JOIN model USING (run_id);
	ANALYZE past, model, model_events;
	INSERT INTO runs (run_id, record, machine_id, request_id, type, plan_id, phase, created_at, started_at, finished_at)
		SELECT past.run_id, record, past.machine_id, past.run_id, type, plan_id, phase, created_at, started_at, finished_at
		FROM past, model;
	INSERT INTO run_logs SELECT past.run_id, seq, run_logs.record FROM past, run_logs JOIN model USING (run_id);
	INSERT INTO events
		SELECT -10 * i + n, ts, type, past.run_id, past.machine_id, past.run_id, actor, customer_id, boot, record
		FROM past, model_events`

// The first machines of the fleet are kept for runs that go on, and for runs that have failed.
const (
	runningRuns  = 100
	failedRuns   = 100
	keptMachines = runningRuns + failedRuns
)

// addRunningAndFailedRuns gives the lists of those something to find, and the same before and after the growth.
func (s *benchSite) addRunningAndFailedRuns() {
	plan := s.Plan(`{"name": "only", "timeout_seconds": 86400, "max_retries": 0, "ssh": {"command": "true"}}`)
	start := func(m *v1.Machine) *v1.Run {
		s.RegisterMachine(m)
		request := &v1.StartRunRequest{MachineId: m.GetMachineId(), Type: "UPGRADE", PlanId: plan}
		return harness.Must(s.StartRun(s.Ctx, request))(s)
	}
	for i := range runningRuns {
		start(machine(i, fake.StepDelayLabel, "12h"))
	}
	for i := range failedRuns {
		run := start(machine(runningRuns+i, fake.FailStepLabel, "only"))
		s.Fails(run, "failed on purpose")
	}
	s.Until("the slow runs are running", func() bool {
		return s.count("SELECT count(*) FROM runs WHERE phase = 'RUNNING'") == runningRuns
	})
}

// listRuns fails on an empty list, which would be fast for the wrong reason.
func (s *benchSite) listRuns(req *v1.ListRunsRequest) error {
	page, err := s.Runs.ListRuns(s.Ctx, req)
	if err != nil {
		return err
	}
	if len(page.GetRuns()) == 0 {
		return fmt.Errorf("the list of runs with the filter %q is empty", req.GetFilter())
	}
	return nil
}

// listMachines fails on an empty list too.
func (s *benchSite) listMachines(req *v1.ListMachinesRequest) error {
	page, err := s.Machines.ListMachines(s.Ctx, req)
	if err != nil {
		return err
	}
	if len(page.GetMachines()) == 0 {
		return fmt.Errorf("the list of machines with the filter %q is empty", req.GetFilter())
	}
	return nil
}

// costs returns median milliseconds. A claim is timed from a run's creation to the start of its step.
func (s *benchSite) costs() map[string]float64 {
	const samples = 300
	spread := func(i int) string { return id(keptMachines + i*7919%(s.size-keptMachines)) }
	ended := make(chan *v1.Run, 1)
	stop := s.watch(s.Client, "phase=SUCCEEDED", func(event *v1.RunEvent) { ended <- event.GetSnapshot() })
	defer stop()
	took := map[string][]time.Duration{}
	var runs []string
	for i := range samples {
		took["start"] = append(took["start"], s.timed(1, func(int) error { return errorOf(s.start(spread(i))) })...)
		run := <-ended
		claim := run.GetStartedAt().AsTime().Sub(run.GetCreatedAt().AsTime())
		took["claim"] = append(took["claim"], claim)
		runs = append(runs, run.GetRunId())
		time.Sleep(10 * time.Millisecond)
	}
	for name, call := range map[string]func(int) error{
		"get a machine": func(i int) error {
			return errorOf(s.Machines.GetMachine(s.Ctx, &v1.GetMachineRequest{MachineId: spread(i)}))
		},
		"get a run": func(i int) error { return errorOf(s.Runs.GetRun(s.Ctx, &v1.GetRunRequest{RunId: runs[i]})) },
		"list machines": func(int) error {
			return s.listMachines(&v1.ListMachinesRequest{Filter: "labels.role=role-3", PageSize: 100})
		},
		"list runs":             func(int) error { return s.listRuns(&v1.ListRunsRequest{PageSize: 100}) },
		"list a machine's runs": func(i int) error { return s.listRuns(&v1.ListRunsRequest{Filter: "machine_id=" + spread(i)}) },
		"list active runs":      func(int) error { return s.listRuns(&v1.ListRunsRequest{Filter: "phase=RUNNING"}) },
		"list failed runs":      func(int) error { return s.listRuns(&v1.ListRunsRequest{Filter: "phase=FAILED"}) },
	} {
		took[name] = s.timed(samples, call)
	}
	medians := map[string]float64{}
	for name := range took {
		medians[name] = measure.Percentile(took[name], 50)
	}
	return medians
}

// slowestPage walks a list five times, and returns the median of the page for which that is highest.
func (s *benchSite) slowestPage(filter string) (ms float64) {
	byDepth := map[int][]time.Duration{}
	for range 5 {
		req := &v1.ListMachinesRequest{Filter: filter, PageSize: 1000}
		for depth := 0; depth == 0 || req.GetPageToken() != ""; depth++ {
			began := time.Now()
			page := harness.Must(s.Machines.ListMachines(s.Ctx, req))(s)
			byDepth[depth] = append(byDepth[depth], time.Since(began))
			if len(page.GetMachines()) != 1000 {
				s.Fatal("a page has", len(page.GetMachines()))
			}
			req.PageToken = page.GetNextPageToken()
		}
	}
	for _, took := range byDepth {
		ms = max(ms, measure.Percentile(took, 50))
	}
	return ms
}

func BenchmarkGrowth(b *testing.B) {
	s := newSite(b, 10_000)
	s.flow(3 * time.Second)
	s.addRunningAndFailedRuns()
	s.settle()
	before := s.costs()
	s.grow(100_000)
	harness.Must(s.database.Exec(s.Ctx, pastRuns))(b)
	s.settle()
	after := s.costs()
	for _, name := range slices.Sorted(maps.Keys(before)) {
		beside := fmt.Sprintf("%.2f ms beside %.2f ms", after[name], before[name])
		measure.Report("growth: "+name, after[name]/before[name], "", "under", 1.5, beside)
	}
	byLabel := s.slowestPage("labels.role=role-3")
	unfiltered := s.slowestPage("")
	measure.Report("slowest page of 1,000 by label, out of 100,000", byLabel, "ms", "under", 50,
		fmt.Sprintf("with no filter %.1f ms", unfiltered))
}
