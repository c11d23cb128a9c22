// Package reconcile holds the background loops that keep records in step with the world.
package reconcile

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lifecycle"
	"github.com/metalrun/metalrun/internal/loop"
	"github.com/metalrun/metalrun/internal/site"
	"github.com/metalrun/metalrun/internal/store"
)

const (
	// One replica starts at most probeBatch probes each probeTick, and has at most maxProbes under way.
	// Past 250 machines a second for each replica, the interval stretches and the load does not grow.
	probeTick    = time.Second
	probeBatch   = 250
	probeBurst   = 25
	maxProbes    = 1000
	probeTimeout = 20 * time.Second
)

// Conditions probes each machine once per interval, and records what changed. Replicas share the fleet
// by claiming the machines that are due. It returns when ctx ends.
func Conditions(ctx context.Context, s *site.Site, interval time.Duration, log *slog.Logger) {
	ctx = store.WithActor(ctx, "reconciler")
	var probes sync.WaitGroup
	defer probes.Wait()
	var underWay atomic.Int32

	loop.Loop{Name: "conditions", Every: min(probeTick, interval), Timeout: 10 * time.Second}.Run(ctx, log, func(round context.Context) error {
		due, err := s.Store.ClaimProbes(round, min(probeBatch, maxProbes-int(underWay.Load())), interval)
		for i, machine := range due {
			underWay.Add(1)
			probes.Go(func() {
				defer underWay.Add(-1)
				// They go out in bursts, so that their results can share a transaction.
				if loop.Pause(ctx, probeTick*time.Duration(i-i%probeBurst)/probeBatch, nil) != nil {
					return
				}
				if err := probe(ctx, s, machine); err != nil && ctx.Err() == nil {
					log.Warn("could not record a probe", "machine", machine.GetMachineId(), "error", err)
				}
			})
		}
		return err
	})
}

func probe(ctx context.Context, s *site.Site, machine *v1.Machine) error {
	var found []*v1.Condition
	// A machine with no usable provider is told so when a run is started.
	if can, err := s.Open(machine); err == nil && can.Probe != nil {
		bounded, cancel := context.WithTimeout(ctx, probeTimeout)
		defer cancel()
		found = can.Probe.Probe(bounded)
	}
	if !lifecycle.Observe(machine.GetStatus(), found, time.Now()) {
		return nil
	}
	return s.Store.Observe(ctx, machine.GetMachineId(), func(current *v1.Machine, now time.Time) {
		if proto.Equal(current.GetSpec(), machine.GetSpec()) {
			lifecycle.Observe(current.GetStatus(), found, now)
		}
	})
}
