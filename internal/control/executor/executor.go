// Package executor claims runs and carries out their steps. Any number of executors may share a
// database, and one may die at any moment: another then resumes its runs from their checkpoints.
package executor

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/metalrun/metalrun/internal/control/events"
	"github.com/metalrun/metalrun/internal/control/providerhost"
	"github.com/metalrun/metalrun/internal/control/steps"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// Config tunes an executor.
type Config struct {
	// Lease is how long the runs of a dead executor wait for a takeover.
	Lease time.Duration
	// MaxRuns bounds the runs in progress at once.
	MaxRuns int
	// StepRetries and StepTimeouts apply to steps that set none. The timeouts are by kind of step, and
	// replace those of steps.DefaultTimeouts.
	StepRetries  int
	StepTimeouts map[string]time.Duration
	Waits        steps.Waits
}

// Executor is one replica.
type Executor struct {
	Config  Config
	Site    *providerhost.Site
	Feed    *events.Feed
	Log     *slog.Logger
	Metrics *Metrics
	// Duties are loops that run on one executor at a time, by name, until their context ends.
	Duties map[string]func(context.Context)

	leased atomic.Bool
}

// shutdownGrace is how long steps get to notice a shutdown, and to record what they have finished.
const shutdownGrace = 5 * time.Second

// Run works until ctx ends, and then hands its runs back.
func (e *Executor) Run(ctx context.Context) {
	ctx = store.WithActor(ctx, "executor")
	loop.Loop{Name: "lease", Every: 200 * time.Millisecond}.Run(ctx, e.Log, e.workUnderLease)
}

// Ready fails while the executor holds no lease.
func (e *Executor) Ready(context.Context) error {
	if !e.leased.Load() {
		return errors.New("no lease; is the database reachable?")
	}
	return nil
}

// workUnderLease takes a lease, and works until that is lost or ctx ends.
func (e *Executor) workUnderLease(ctx context.Context) error {
	l, err := startLease(ctx, e.Site.Store, e.Config.Lease)
	if err != nil {
		return err
	}
	defer l.end()
	e.leased.Store(true)
	defer e.leased.Store(false)
	e.Metrics.leased.Set(1)
	defer e.Metrics.leased.Set(0)
	log := e.Log.With("executor", l.id)
	log.Info("lease started")

	// Acting ends with the lease or a shutdown. Writing goes on a little into a shutdown.
	acting, stopActing := context.WithCancelCause(l.ctx)
	defer stopActing(nil)
	ignoreShutdown := context.AfterFunc(ctx, func() {
		stopActing(errShutdown)
		time.AfterFunc(shutdownGrace, func() { l.lose(errShutdown) })
	})
	defer ignoreShutdown()

	var tasks sync.WaitGroup
	for name, duty := range e.Duties {
		tasks.Go(func() { e.runDuty(acting, log, l, name, duty) })
	}
	newDispatcher(e, log, l).run(acting)
	tasks.Wait()
	if errors.Is(context.Cause(acting), errLeaseLost) {
		e.Metrics.leasesLost.Inc()
	}
	return context.Cause(acting)
}

var errShutdown = errors.New("the executor is shutting down")

// runDuty runs a duty once this executor has it.
func (e *Executor) runDuty(ctx context.Context, log *slog.Logger, l *lease, name string, duty func(context.Context)) {
	loop.Loop{Name: name, Every: 2 * time.Second}.Run(ctx, log, func(ctx context.Context) error {
		taken, err := e.Site.Store.TakeDuty(ctx, name, l.id)
		if err != nil {
			return err
		}
		if taken {
			log.Info("took duty", "duty", name)
			duty(ctx)
		}
		return nil
	})
}
