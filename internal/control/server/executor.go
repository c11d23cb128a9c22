package server

import (
	"context"
	"log/slog"
	"net/http"
	"sync"

	"github.com/metalrun/metalrun/internal/control/executor"
	"github.com/metalrun/metalrun/internal/control/publish"
	"github.com/metalrun/metalrun/internal/control/reconcile"
	"github.com/metalrun/metalrun/internal/control/reconcile/discovery"
	"github.com/metalrun/metalrun/internal/control/steps"
	"github.com/metalrun/metalrun/internal/process/service"
)

// RunExecutor runs an executor and the background loops until ctx ends.
func RunExecutor(ctx context.Context, c Config, log *slog.Logger) error {
	core, err := start(ctx, c, "metalrun-executor", log)
	if err != nil {
		return err
	}
	defer core.close()

	e := &executor.Executor{
		Config: executor.Config{
			Lease:        c.Lease,
			MaxRuns:      c.MaxRuns,
			StepRetries:  c.StepRetries,
			StepTimeouts: c.StepTimeouts,
			Waits:        steps.Waits{Shutdown: c.ShutdownTimeout, BMC: c.BMCPatience},
		},
		Site:    core.site,
		Feed:    core.feed,
		Log:     log,
		Metrics: executor.NewMetrics(core.metrics),
		Duties:  c.duties(core, log),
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
	service.Mount(mux, core.metrics, e.Ready)
	return serve(ctx, c.OpsAddr, mux, nil, log)
}

// duties returns the loops that run on one executor at a time, by name.
func (c Config) duties(core *core, log *slog.Logger) map[string]func(context.Context) {
	duties := map[string]func(context.Context){
		"retention": func(ctx context.Context) {
			reconcile.Retention(ctx, core.site.Store, c.RunRetention, c.NATS.URL != "", log)
		},
		"vacuum":    func(ctx context.Context) { reconcile.Vacuum(ctx, core.site.Store, core.feed, log) },
		"webhooks":  func(ctx context.Context) { publish.Webhooks(ctx, core.site.Store, core.feed, log) },
		"rollouts":  func(ctx context.Context) { reconcile.Rollouts(ctx, core.site, core.feed, log) },
		"conflicts": func(ctx context.Context) { reconcile.Conflicts(ctx, core.site.Store, log) },
		"clusters":  func(ctx context.Context) { reconcile.Clusters(ctx, core.site, core.feed, log) },
		"discovery": func(ctx context.Context) { discovery.Run(ctx, core.site, core.feed, log) },
	}
	if c.NATS.URL != "" {
		duties["nats"] = func(ctx context.Context) { c.NATS.Run(ctx, core.site.Store, core.feed, log) }
	}
	if c.Kea.URL != "" {
		duties["kea"] = func(ctx context.Context) { reconcile.Kea(ctx, c.Kea, core.site.Store, core.feed, log) }
	}
	return duties
}
