package server

import (
	"context"
	"log/slog"
	"net/http"
	"sync"

	"github.com/metalrun/metalrun/internal/executor"
	"github.com/metalrun/metalrun/internal/ops"
	"github.com/metalrun/metalrun/internal/reconcile"
	"github.com/metalrun/metalrun/internal/reconcile/discovery"
)

// RunExecutor runs an executor and the background loops until ctx ends.
func RunExecutor(ctx context.Context, c Config, log *slog.Logger) error {
	core, err := start(ctx, c, log)
	if err != nil {
		return err
	}
	defer core.close()

	e := &executor.Executor{
		Config: executor.Config{Lease: c.Lease, MaxRuns: c.MaxRuns, StepRetries: c.StepRetries, StepTimeouts: c.StepTimeouts},
		Site:   core.site, Feed: core.feed, Log: log,
		Duties: map[string]func(context.Context){
			"retention": func(ctx context.Context) { reconcile.Retention(ctx, core.site.Store, c.RunRetention, log) },
			"rollouts":  func(ctx context.Context) { reconcile.Rollouts(ctx, core.site, core.feed, log) },
			"clusters":  func(ctx context.Context) { reconcile.Clusters(ctx, core.site, core.feed, log) },
			"discovery": func(ctx context.Context) { discovery.Run(ctx, core.site, core.feed, log) },
		},
	}
	if c.Kea.URL != "" {
		e.Duties["kea"] = func(ctx context.Context) { reconcile.Kea(ctx, c.Kea, core.site.Store, core.feed, log) }
	}
	var loops sync.WaitGroup
	defer loops.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	loops.Go(func() { e.Run(ctx) })
	if c.ProbeInterval > 0 {
		loops.Go(func() { reconcile.Conditions(ctx, core.site, c.ProbeInterval, log) })
	}

	if c.OpsAddr == "" {
		<-ctx.Done()
		return nil
	}
	mux := http.NewServeMux()
	ops.Mount(mux, ops.NewRegistry(), e.Ready)
	return serve(ctx, c.OpsAddr, mux, log)
}
