package executor

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
)

const (
	claimBatch = 200
	// strayInterval is how often to look for runs that are held and have no worker.
	strayInterval = 5 * time.Second
)

// dispatcher claims runs under one lease, and gives each a worker.
type dispatcher struct {
	*Executor
	log   *slog.Logger
	lease *lease
	// due is raised when there may be something to claim.
	due loop.Signal

	mu sync.Mutex
	// workers is by run, and byMachine has the latest for each machine.
	workers, byMachine map[string]*worker
	working            sync.WaitGroup

	lastSweep time.Time
}

func newDispatcher(e *Executor, log *slog.Logger, l *lease) *dispatcher {
	return &dispatcher{
		Executor:  e,
		log:       log,
		lease:     l,
		due:       loop.NewSignal(),
		workers:   map[string]*worker{},
		byMachine: map[string]*worker{},
	}
}

// run returns once ctx has ended and all workers with it.
func (d *dispatcher) run(ctx context.Context) {
	_, stop := d.Feed.Tap(d.onEvent)
	defer stop()
	defer d.working.Wait()

	reaping := loop.Loop{Name: "lease reaper", Every: time.Second, Timeout: 30 * time.Second}
	d.working.Go(func() { reaping.Run(ctx, d.log, d.reapLeases) })

	claiming := loop.Loop{Name: "claim", Every: time.Second, Wake: d.due, Timeout: 10 * time.Second}
	claiming.Run(ctx, d.log, func(round context.Context) error {
		claims, err := d.claimRuns(round)
		// The workers outlive the round.
		for _, claim := range claims {
			d.start(ctx, claim)
		}
		return err
	})
}

func (d *dispatcher) reapLeases(ctx context.Context) error {
	dead, err := d.Site.Store.ReapLeases(ctx)
	if dead > 0 {
		d.Metrics.takeovers.Add(float64(dead))
		d.log.Warn("taking over from executors whose lease ran out", "executors", dead)
		d.due.Raise()
	}
	return err
}

// claimRuns claims a batch of runs, or as many as there is room for.
func (d *dispatcher) claimRuns(ctx context.Context) ([]*store.Claim, error) {
	if err := d.releaseStrays(ctx); err != nil {
		return nil, err
	}
	room := min(d.Config.MaxRuns-d.workerCount(), claimBatch)
	if room <= 0 {
		return nil, nil
	}
	claims, err := d.Site.Store.ClaimRuns(ctx, d.lease.id, room)
	if len(claims) == room {
		d.due.Raise()
	}
	return claims, err
}

// releaseStrays runs in the loop that claims, so no run can be between its claim and its worker.
func (d *dispatcher) releaseStrays(ctx context.Context) error {
	if time.Since(d.lastSweep) < strayInterval {
		return nil
	}
	d.lastSweep = time.Now()
	d.mu.Lock()
	working := slices.Collect(maps.Keys(d.workers))
	d.mu.Unlock()
	return d.Site.Store.ReleaseStrays(ctx, d.lease.id, working)
}

func (d *dispatcher) workerCount() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.workers)
}

func (d *dispatcher) start(ctx context.Context, claim *store.Claim) {
	w := &worker{Executor: d.Executor, log: d.log.With("run", claim.RunID), lease: d.lease, claim: claim, news: loop.NewSignal()}
	w.running, w.interrupt = context.WithCancelCause(ctx)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.workers[claim.RunID] = w
	d.byMachine[claim.MachineID] = w
	d.working.Go(func() {
		d.Metrics.working.Inc()
		w.run(ctx)
		d.Metrics.working.Dec()
		d.forget(w)
	})
}

// forget lets go of a worker that has returned.
func (d *dispatcher) forget(w *worker) {
	d.mu.Lock()
	defer d.mu.Unlock()
	// A full executor now has room, and a run may have waited for this cancelled one to stop.
	if len(d.workers) >= d.Config.MaxRuns || w.running.Err() != nil {
		d.due.Raise()
	}
	w.interrupt(nil)
	if d.workers[w.claim.RunID] == w {
		delete(d.workers, w.claim.RunID)
	}
	if d.byMachine[w.claim.MachineID] == w {
		delete(d.byMachine, w.claim.MachineID)
	}
}

func (d *dispatcher) onEvent(event store.Event) {
	d.mu.Lock()
	w := d.workers[event.GetRunId()]
	ofMachine := d.byMachine[event.GetMachineId()]
	d.mu.Unlock()
	switch kind := event.GetType(); {
	case kind == "run.created":
		d.due.Raise()
	case kind == "run.canceled" && w != nil:
		w.interrupt(store.ErrCanceled)
	case strings.HasPrefix(kind, "boot.installer") && w != nil:
		w.news.Raise()
	case kind == "boot.fetched" && ofMachine != nil:
		ofMachine.news.Raise()
	}
}
