package executor

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/control/steps"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
)

// precheckTimeout bounds the checks before a run's first change.
const precheckTimeout = 5 * time.Minute

// precheck runs a step's checks, unless an attempt may already have acted.
func (w *worker) precheck(step steps.Step, job *job) error {
	if len(job.work.Checkpoints) > 0 || step.Run.GetSteps()[step.Index].GetRetryCount() > 0 {
		return nil
	}
	if err := step.Check(); err != nil {
		return providers.Permanent(err)
	}
	timeout := precheckTimeout + step.Waits.BMC
	ctx, cancel := context.WithTimeoutCause(w.running, timeout, fmt.Errorf("timed out after %s", timeout))
	defer cancel()
	return contain(w.log, func() error { return step.Precheck(ctx, job) })
}

func (j *job) MACOfAnother(ctx context.Context, macs []string) (taken string, err error) {
	err = store.Persist(ctx, func() (err error) {
		taken, err = j.Site.Store.MACOfAnother(ctx, j.work.Machine.GetMachineId(), macs)
		return err
	})
	return taken, err
}

func (j *job) CheckEdges(ctx context.Context, installer bool, mode providers.NetbootMode) error {
	live, err := j.liveEdges(ctx)
	if err != nil {
		return err
	}
	if len(live) == 0 {
		return errors.New("no boot edge is live; start bootedge, and check that it can reach the apiserver")
	}
	if !installer {
		return nil
	}

	files := boot.FilesToInstall(j.work.Machine, mode == providers.MediaBoot)
	var lacking []string
	for _, edge := range live {
		lacks := func(name string) bool { return !slices.Contains(edge.GetBootFiles(), name) }
		if slices.ContainsFunc(files, lacks) {
			lacking = append(lacking, edge.GetEdgeId())
		}
	}
	names := strings.Join(files, " and ")
	if len(lacking) == len(live) {
		return fmt.Errorf("no live boot edge has the installer's %s; copy the boot files into its files_dir", names)
	}
	if len(lacking) > 0 {
		j.Logf("warning: the installer's %s must be on the edge that the machine asks, and not all are on %s",
			names, strings.Join(lacking, ", "))
	}
	return nil
}

// liveEdges waits a little for one that has only just gone, since it or the apiserver may be restarting.
func (j *job) liveEdges(ctx context.Context) (live []*v1.Edge, err error) {
	const restart = time.Minute
	_, err = loop.Poll(ctx, restart, func() (bool, error) {
		justGone := false
		err := store.Persist(ctx, func() error {
			live = nil
			return store.Each(ctx, j.Site.Store.Edges, "", func(edge *v1.Edge) {
				if edge.GetLive() {
					live = append(live, edge)
				}
				if time.Since(edge.GetLastSeen().AsTime()) < restart {
					justGone = true
				}
			})
		})
		return len(live) > 0 || !justGone, err
	})
	if err != nil {
		return nil, fmt.Errorf("waiting for a live boot edge: %w", err)
	}
	return live, nil
}
