package executor

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"io"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/events"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/providerhost"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/fake"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// scripted is the fake provider with its steps' work replaced.
type scripted struct {
	install func(context.Context, providers.Job) (*providers.Installed, error)
	run     func(context.Context, providers.Job, providers.Command) (int, error)
	stop    func(providers.Job) error
}

type scriptedMachine struct {
	providers.RemoteExec
	*scripted
}

func (s *scripted) Open(m *v1.Machine, lent providers.Site) (providers.Capabilities, error) {
	can, err := fake.New(fake.Config{}).Open(m, lent)
	can.BeforeStep = nil
	can.Imaging = scriptedMachine{scripted: s}
	can.RemoteExec = scriptedMachine{RemoteExec: can.RemoteExec, scripted: s}
	return can, err
}

func (m scriptedMachine) Install(ctx context.Context, job providers.Job, _ providers.Installation) (*providers.Installed, error) {
	return m.install(ctx, job)
}

func (m scriptedMachine) Run(ctx context.Context, job providers.Job, cmd providers.Command) (int, error) {
	return m.run(ctx, job, cmd)
}

func (m scriptedMachine) Stop(_ context.Context, job providers.Job, _ providers.Command) error {
	if m.stop == nil {
		return nil
	}
	return m.stop(job)
}

// rig is a store and a feed on a database of their own, with the machine "m".
type rig struct {
	*testing.T
	*store.Store
	ctx      context.Context
	executor func() (stop func())
	feed     *events.Feed
	site     *providerhost.Site
}

func newRig(t *testing.T, provider *scripted) *rig {
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	r := &rig{T: t, ctx: ctx}
	log := slog.New(slog.NewTextHandler(t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn}))
	box, err := secrets.NewBox("key")
	r.ok(err)
	r.Store, err = store.Open(store.Config{URL: pgtest.Database(t), PoolSize: 4, Box: box})
	r.ok(err)
	r.ok(r.Migrate(ctx, log))
	r.feed, err = events.NewFeed(ctx, r.Store, log)
	r.ok(err)
	var running sync.WaitGroup
	running.Go(func() { r.feed.Run(ctx) })
	t.Cleanup(func() {
		cancel()
		running.Wait()
		r.Close()
	})

	r.site = &providerhost.Site{Store: r.Store, Providers: map[string]providers.Provider{"": provider}}
	r.executor = func() func() {
		ctx, cancel := context.WithCancel(ctx)
		done := make(chan struct{})
		running.Go(func() {
			defer close(done)
			e := &Executor{
				Config:  Config{Lease: 10 * time.Second, MaxRuns: 10, StepRetries: 1},
				Site:    r.site,
				Feed:    r.feed,
				Log:     log,
				Metrics: NewMetrics(prometheus.NewRegistry()),
			}
			e.Run(ctx)
		})
		return func() {
			cancel()
			<-done
		}
	}
	spec := &v1.MachineSpec{MacAddresses: []string{"52:54:00:00:00:01"}, Serial: "S1"}
	_, err = r.RegisterMachines(ctx, []*v1.Machine{{MachineId: "m", Spec: spec}})
	r.ok(err)
	return r
}

func (r *rig) ok(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

var (
	sshStep    = &v1.Step{Name: "s", Kind: &v1.Step_Ssh{Ssh: &v1.SshCommand{Command: "x"}}}
	repaveStep = &v1.Step{Name: "s", Kind: &v1.Step_Repave{Repave: &v1.RepaveImage{}}}
)

func (r *rig) start(step *v1.Step) *v1.Run {
	r.Helper()
	id := rand.Text()
	r.ok(r.CreatePlan(r.ctx, &v1.Plan{PlanId: id, Steps: []*v1.Step{step}}))
	run, err := r.StartRun(r.ctx, &v1.StartRunRequest{MachineId: "m", RequestId: id, Type: "REPAVE", PlanId: id}, r.site)
	r.ok(err)
	return run
}

// await returns the first event in the log that matches.
func (r *rig) await(match func(store.Event) bool) (found *v1.Event) {
	r.Helper()
	err := r.feed.Follow(r.ctx, 0, match, func(event store.Event) error {
		found = event.Event
		return io.EOF
	})
	if found == nil {
		r.Fatal(err)
	}
	return found
}

func ofType(eventType string) func(store.Event) bool {
	return func(event store.Event) bool { return event.GetType() == eventType }
}

// ended returns the only step of a run, once the run has ended.
func (r *rig) ended(run *v1.Run) *v1.StepStatus {
	r.Helper()
	last := r.await(func(event store.Event) bool {
		return event.GetRunId() == run.GetRunId() && event.GetRun().GetFinishedAt() != nil
	})
	return last.GetRun().GetSteps()[0]
}

func (r *rig) wantStep(step *v1.StepStatus, state v1.StepStatus_State, retries int32, mentions string) {
	r.Helper()
	if step.GetState() != state || step.GetRetryCount() != retries || !strings.Contains(step.GetMessage(), mentions) {
		r.Fatalf("step is %v; want %v after %d retries, mentioning %q", step, state, retries, mentions)
	}
}

// log returns what a source wrote to a stream.
func (r *rig) log(run *v1.Run, source, stream string) (data []byte) {
	r.Helper()
	var after int64
	for {
		chunks, done, err := r.Logs(r.ctx, run.GetRunId(), after)
		r.ok(err)
		for _, chunk := range chunks {
			if chunk.GetSource() == source && chunk.GetStream() == stream {
				data = append(data, chunk.GetData()...)
			}
		}
		if done {
			return data
		}
		after += int64(len(chunks))
	}
}

func TestOutputSurvivesATakeoverByteForByte(t *testing.T) {
	output := make([]byte, 3<<20)
	_, _ = rand.Read(output)
	halfway := make(chan struct{})
	r := newRig(t, &scripted{run: func(ctx context.Context, job providers.Job, cmd providers.Command) (int, error) {
		if _, resumed := job.Recall("started"); resumed {
			_, err := cmd.Stdout.Write(output[cmd.Stdout.Skip:])
			_, _ = cmd.Stderr.Write([]byte("apart")[cmd.Stderr.Skip:])
			return 0, err
		}
		_, _ = cmd.Stderr.Write([]byte("apa"))
		err := job.Record(ctx, "started", "")
		for piece := range slices.Chunk(output[:len(output)/2+7], 10_000) {
			_, _ = cmd.Stdout.Write(piece)
		}
		close(halfway)
		<-ctx.Done()
		if err != nil {
			return 0, err
		}
		return 0, ctx.Err()
	}})
	run := r.start(sshStep)
	stop := r.executor()
	<-halfway
	stop()
	r.executor()
	r.wantStep(r.ended(run), v1.StepStatus_SUCCEEDED, 0, "")
	got := r.log(run, store.SourceCommand, "stdout")
	stderr := string(r.log(run, store.SourceCommand, "stderr"))
	if !bytes.Equal(got, output) || stderr != "apart" {
		t.Fatalf("kept %d bytes of %d, or other ones", len(got), len(output))
	}
}

func TestTheLogIsCappedWithAMarker(t *testing.T) {
	r := newRig(t, &scripted{run: func(_ context.Context, _ providers.Job, cmd providers.Command) (int, error) {
		for range 20 {
			_, _ = cmd.Stdout.Write(make([]byte, 1<<20))
		}
		return 3, nil
	}})
	r.executor()
	run := r.start(sshStep)
	r.wantStep(r.ended(run), v1.StepStatus_FAILED, 1, "status 3")
	own := string(r.log(run, store.SourceMetalrun, "stderr"))
	kept := len(r.log(run, store.SourceCommand, "stdout"))
	if kept != store.MaxLogBytes || strings.Count(own, "truncated") != 1 || !strings.Contains(own, "attempt 2 failed") {
		t.Fatalf("kept %d bytes, and said %q", kept, own)
	}
}

func TestFailuresThatAreNotRetried(t *testing.T) {
	for want, provider := range map[string]*scripted{
		"outcome unknown": {run: func(context.Context, providers.Job, providers.Command) (int, error) {
			return 0, providers.ErrOutcomeUnknown
		}},
		"a bug": {run: func(context.Context, providers.Job, providers.Command) (int, error) { panic("in a driver") }},
		"may still be running": {
			run:  func(context.Context, providers.Job, providers.Command) (int, error) { return 0, errors.New("lost") },
			stop: func(providers.Job) error { return errors.New("unreachable") },
		},
	} {
		t.Run(want, func(t *testing.T) {
			r := newRig(t, provider)
			r.executor()
			run := r.start(sshStep)
			r.wantStep(r.ended(run), v1.StepStatus_FAILED, 0, want)
		})
	}
}

func TestAStepCancelledWithNoExecutorIsStoppedBeforeTheNextRun(t *testing.T) {
	started := make(chan string, 2)
	stopping := make(chan string)
	release := make(chan struct{})
	r := newRig(t, &scripted{
		run: func(ctx context.Context, job providers.Job, _ providers.Command) (int, error) {
			err := job.Record(ctx, "pid", "42")
			started <- job.ID()
			<-ctx.Done()
			if err != nil {
				return 0, err
			}
			return 0, ctx.Err()
		},
		stop: func(job providers.Job) error {
			pid, _ := job.Recall("pid")
			stopping <- job.ID() + " " + pid
			<-release
			return errors.New("no route to host")
		},
	})
	first := r.start(sshStep)
	stop := r.executor()
	id := <-started
	stop()
	_, err := r.CancelRun(r.ctx, first.GetRunId())
	r.ok(err)
	r.start(sshStep)

	r.executor()
	if got := <-stopping; got != id+" 42" {
		t.Fatalf("stopped %q, want %s with its checkpoint", got, id)
	}
	r.ok(r.StartLease(r.ctx, "other", time.Minute))
	claims, err := r.ClaimRuns(r.ctx, "other", 10)
	if err != nil || len(claims) > 0 || len(started) > 0 {
		t.Fatalf("the next run was free while the step was being stopped: %v, %v", claims, err)
	}
	close(release)
	<-started
	r.await(func(event store.Event) bool {
		return lifecycle.Condition(event.GetMachine().GetStatus(), providers.NeedsIntervention).GetReason() == "StopFailed"
	})
}

func TestTheFence(t *testing.T) {
	r := newRig(t, &scripted{})
	r.start(sshStep)
	claim := func(executor string) *store.Claim {
		r.ok(r.StartLease(r.ctx, executor, time.Hour))
		claims, err := r.ClaimRuns(r.ctx, executor, 10)
		r.ok(err)
		return claims[0]
	}
	wantFenced := func(why string, claim *store.Claim) {
		t.Helper()
		if _, err := r.FinishStep(r.ctx, claim, store.Notes{}, lifecycle.StepResult{}); !errors.Is(err, store.ErrFenced) {
			t.Fatalf("%s: got %v", why, err)
		}
	}
	old := claim("old")
	_, err := r.StartStep(r.ctx, old)
	r.ok(err)
	r.ok(r.RenewLease(r.ctx, "old", -time.Second))
	wantFenced("with the lease run out", old)
	if err := r.RenewLease(r.ctx, "old", time.Hour); !errors.Is(err, store.ErrFenced) {
		t.Fatalf("renewing too late gave %v", err)
	}

	_, err = r.ReapLeases(r.ctx)
	r.ok(err)
	current := claim("new")
	wantFenced("after a takeover", old)

	// A copy of the claim makes the same write again, as happens when a reply is lost.
	again := *current
	for _, c := range []*store.Claim{current, &again} {
		work, err := r.RetryStep(r.ctx, c, store.Notes{}, "cause")
		r.ok(err)
		r.wantStep(work.Run.GetSteps()[0], v1.StepStatus_RUNNING, 1, "cause")
	}

	r.ok(r.ReleaseStrays(r.ctx, "new", []string{current.RunID}))
	_, err = r.SaveNotes(r.ctx, current, store.Notes{})
	r.ok(err)
	r.ok(r.ReleaseStrays(r.ctx, "new", nil))
	wantFenced("after a release", current)
}

func TestADutyHasOneHolder(t *testing.T) {
	r := newRig(t, &scripted{})
	holds := func(executor string) bool {
		held, err := r.TakeDuty(r.ctx, "duty", executor)
		r.ok(err)
		return held
	}
	r.ok(errors.Join(r.StartLease(r.ctx, "a", time.Hour), r.StartLease(r.ctx, "b", time.Hour)))
	got := []bool{holds("a"), holds("b"), holds("a")}
	r.ok(r.EndLease(r.ctx, "a"))
	got = append(got, holds("b"))
	if !slices.Equal(got, []bool{true, false, true, true}) {
		t.Fatalf("got %v", got)
	}
}
