package system_test

import (
	"fmt"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/test/harness"
)

// race makes 100 StartRun calls at once over two apiservers, and counts the runs and the refusals.
func race(s *harness.Site, clients []*client.Client, machine string, requestID func(int) string) (runs, refused int) {
	var mu sync.Mutex
	var calls sync.WaitGroup
	ids := map[string]bool{}
	begin := make(chan struct{})
	for i := range 100 {
		calls.Go(func() {
			<-begin
			request := &v1.StartRunRequest{MachineId: machine, RequestId: requestID(i), Type: "REBOOT"}
			run, err := clients[i%2].Runs.StartRun(s.Ctx, request)
			mu.Lock()
			defer mu.Unlock()
			if status.Code(err) == codes.FailedPrecondition {
				refused++
				return
			}
			ids[run.GetRunId()] = true
			if err != nil {
				s.Error(err)
			}
		})
	}
	close(begin)
	calls.Wait()
	stored := harness.Must(s.Runs.ListRuns(s.Ctx, &v1.ListRunsRequest{Filter: "machine_id=" + machine}))(s).GetRuns()
	if len(stored) != len(ids) {
		s.Errorf("callers were told of %d runs, and there are %d", len(ids), len(stored))
	}
	return len(ids), refused
}

func concurrentStarts(s *harness.Site) {
	s.APIServer().Ready()
	clients := []*client.Client{s.Client, s.Dial(s.APIServer().Ready().Addr)}
	runs, refused := race(s, clients, fakeMachine(s, "same", "1h"), func(int) string { return "one" })
	if runs != 1 || refused != 0 {
		s.Errorf("one request_id gave %d runs and %d refusals", runs, refused)
	}
	runs, refused = race(s, clients, fakeMachine(s, "different", "1h"), strconv.Itoa)
	if runs != 1 || refused != 99 {
		s.Errorf("different request_ids gave %d runs and %d refusals", runs, refused)
	}
}

func TestConcurrentStarts(t *testing.T) { concurrentStarts(newSite(t)) }

// killInsideSteps kills an executor that is inside a step of each kind, and returns the longest takeover.
func killInsideSteps(s *harness.Site) (longest time.Duration) {
	const first = `{"name": "first", "inspect": {}}`
	runs := map[string]*v1.Run{}
	for _, kind := range kinds {
		runs[kind] = s.Start(fakeMachine(s, kind, "3s"), s.Plan(first, step(kind)))
	}
	victim := s.Executor().Ready()
	s.Until("each run is in its second step", func() bool {
		return !slices.ContainsFunc(kinds, func(kind string) bool { return count(s, "begin", runs[kind], kind) == 0 })
	})
	victim.Crash()
	killed := time.Now()
	s.Executor()

	for kind, run := range runs {
		s.Succeeds(run)
		before := count(s, "begin", run, "first")
		inside := count(s, "begin", run, kind)
		if before != 1 || inside != 2 {
			s.Errorf("%s: the finished step began %d times, and the interrupted one %d times", kind, before, inside)
		}
		resumed := s.AwaitEvent("type=run.resumed run_id=" + run.GetRunId())
		longest = max(longest, resumed.GetTs().AsTime().Sub(killed))
	}
	return longest
}

func TestKillInsideEveryKindOfStep(t *testing.T) {
	s := newSite(t)
	s.Config.Lease = server.DefaultConfig().Lease
	s.APIServer().Ready()
	takeover := killInsideSteps(s)
	t.Logf("the takeover came after %s", takeover)
	if takeover > 15*time.Second {
		t.Error("that is more than 15 s")
	}
}

func TestKillAtEveryStepBoundary(t *testing.T) {
	s := newSite(t)
	s.APIServer().Ready()
	// Each machine's run is held just before the step that the machine is named after: the write that
	// would start it fails as if the database were away.
	pgtest.Exec(t, s.Config.DatabaseURL, `
		CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'held' USING ERRCODE = 'cannot_connect_now'; END $$;
		CREATE TRIGGER hold BEFORE UPDATE ON runs FOR EACH ROW `+
		`WHEN (NEW.current_step = NEW.machine_id COLLATE "default") EXECUTE FUNCTION hold()`)
	plan := s.Plan(steps(kinds...)...)
	var runs []*v1.Run
	for _, kind := range kinds {
		runs = append(runs, s.Start(fakeMachine(s, kind, "0s"), plan))
	}
	victim := s.Executor().Ready()
	for i, run := range runs {
		s.Until("the run is at its boundary", func() bool { return lifecycle.NextStep(getRun(s, run)) == i })
	}
	victim.Crash()
	pgtest.Exec(t, s.Config.DatabaseURL, "DROP TRIGGER hold ON runs")

	s.Executor()
	for _, run := range runs {
		s.Succeeds(run)
		if count(s, "begin", run, "") != len(kinds) {
			t.Errorf("killed before %s, %d steps began", run.GetMachineId(), count(s, "begin", run, ""))
		}
	}
}

// freezePastLease freezes an executor that is inside one run's step and inside another's transaction.
func freezePastLease(s *harness.Site, directURL string) {
	plan := s.Plan(steps("reboot", "ssh")...)
	inStep := s.Start(fakeMachine(s, "in-step", "4s"), plan)
	inTx := s.Start(fakeMachine(s, "in-tx", "0s"), plan)
	lock := harness.Must(connect(s, directURL).Begin(s.Ctx))(s)
	harness.Must(lock.Exec(s.Ctx, "SELECT FROM machines WHERE machine_id = 'in-tx' FOR UPDATE"))(s)
	frozen := s.Executor("--probe-interval=0").Ready()
	s.Until("it is in the step", func() bool { return count(s, "begin", inStep, "reboot") == 1 })
	s.Until("it waits for the lock", trueInSQL(s, connect(s, directURL),
		"EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock')"))
	thaw := frozen.Freeze()
	s.OK(lock.Rollback(s.Ctx))

	other := s.Executor("--probe-interval=0")
	before := []*v1.Run{s.Succeeds(inStep), s.Succeeds(inTx)}
	logs := s.LogText(inStep, "") + s.LogText(inTx, "")
	begun := count(s, "begin", nil, "")
	other.Shutdown()
	thaw()

	// Once it does new work, under a new lease, it has dealt with all that it held.
	s.Succeeds(s.Start(fakeMachine(s, "later", "0s"), s.Plan(step("reboot"))))
	if !proto.Equal(getRun(s, inStep), before[0]) || !proto.Equal(getRun(s, inTx), before[1]) ||
		logs != s.LogText(inStep, "")+s.LogText(inTx, "") {
		s.Error("the thawed executor wrote to a run that it had lost")
	}
	if extra := count(s, "begin", nil, "") - begun - 1; extra != 0 {
		s.Errorf("the thawed executor started %d steps of runs that it had lost", extra)
	}
}

func TestAFrozenExecutorDoesNoHarm(t *testing.T) {
	s := newSite(t)
	s.APIServer().Ready()
	freezePastLease(s, s.Config.DatabaseURL)
}

func TestARollingRestartFailsNoRun(t *testing.T) {
	s := newSite(t)
	s.Config.Lease = time.Hour // a handover must not wait for it
	servers := []*harness.Server{s.APIServer(), s.APIServer(), s.Executor(), s.Executor(), s.Edge(s.EdgeConfig())}
	servers[0].Ready()
	plan := s.Plan(steps(kinds...)...)
	var runs []*v1.Run
	for i := range 20 {
		runs = append(runs, s.Start(fakeMachine(s, fmt.Sprint("m-", i), "700ms"), plan))
	}
	for _, server := range servers {
		server.Ready().Shutdown()
		server.Relaunch().Ready()
	}
	for _, run := range runs {
		s.Succeeds(run)
	}
	s.AwaitEvent("type=run.resumed")
}

// cancelEachKind returns the longest time from a cancel's commit to the end of its step's work.
func cancelEachKind(s *harness.Site) (longest time.Duration) {
	s.Executor().Ready()
	for _, kind := range kinds {
		run := s.Start(fakeMachine(s, "cancel-"+kind, "1h"), s.Plan(step(kind)))
		s.Until("the step has begun", func() bool { return count(s, "begin", run, "") == 1 })
		canceled := harness.Must(s.Runs.CancelRun(s.Ctx, &v1.CancelRunRequest{RunId: run.GetRunId()}))(s)
		asked := canceled.GetFinishedAt().AsTime()
		s.Until("the step has ended", func() bool { return count(s, "end", run, "") == 1 })
		for _, entry := range s.Journal() {
			if entry.RunID == run.GetRunId() {
				longest = max(longest, entry.Time.Sub(asked))
			}
		}
	}
	return longest
}

func TestCancelTakesEffectWithinASecond(t *testing.T) {
	s := harness.New(t) // not parallel, since it is about time
	s.APIServer().Ready()
	longest := cancelEachKind(s)
	t.Logf("the slowest cancel took %s", longest)
	if longest > time.Second {
		t.Error("that is more than a second")
	}
}

func TestAStreamResumesOnAnotherReplica(t *testing.T) {
	s := newSite(t)
	first := s.APIServer().Ready()
	second := s.Dial(s.APIServer().Ready().Addr)
	run := s.Start(fakeMachine(s, "m", "100ms"), s.Plan(steps(kinds...)...))
	stream := harness.Must(s.Runs.WatchRuns(s.Ctx, &v1.WatchRunsRequest{}))(t)
	harness.Must(stream.Recv())(t)
	s.Executor()
	last := harness.Must(stream.Recv())(t)
	first.Crash()

	for event, err := range second.WatchRuns(s.Ctx, "", last.GetCursor()) {
		s.OK(err)
		if event.GetSnapshot().GetVersion() != last.GetSnapshot().GetVersion()+1 {
			t.Fatalf("after %v came %v", last, event)
		}
		last = event
		if event.GetSnapshot().GetRunId() == run.GetRunId() && event.GetSnapshot().GetPhase() == v1.Run_SUCCEEDED {
			break
		}
	}
}
