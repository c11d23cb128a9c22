// Package reconcile holds the background loops that keep records in step with the world.
package reconcile

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/providerhost"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
)

const (
	// One replica starts at most probeBatch probes each probeTick. Past that, the interval stretches and the load does
	// not grow. It has at most maxProbes under way, and as many again of machines that were silent the last time.
	probeTick  = time.Second
	probeBatch = 250
	probeBurst = 25
	maxProbes  = 1000
	// probeTimeout allows for a BMC that takes many seconds over each request.
	probeTimeout = 90 * time.Second
)

// Conditions probes each machine once per interval, and records what changed. Replicas share the fleet
// by claiming the machines that are due. It returns when ctx ends.
func Conditions(ctx context.Context, s *providerhost.Site, interval time.Duration, log *slog.Logger) {
	ctx = store.WithActor(ctx, "reconciler")
	claim := func(ctx context.Context, count int) ([]*v1.Machine, error) {
		return s.Store.ClaimProbes(ctx, count, interval)
	}
	runProbes(ctx, min(probeTick, interval), log, claim, func(machine *v1.Machine) {
		if err := probe(ctx, s, machine); err != nil && ctx.Err() == nil {
			log.Warn("could not record a probe", "machine", machine.GetMachineId(), "error", err)
		}
	})
}

type claimFunc func(ctx context.Context, count int) ([]*v1.Machine, error)

func runProbes(ctx context.Context, every time.Duration, log *slog.Logger, claim claimFunc, probe func(*v1.Machine)) {
	var probes sync.WaitGroup
	defer probes.Wait()
	var ofAnswering, ofSilent atomic.Int32

	probing := loop.Loop{Name: "conditions", Every: every, Timeout: 10 * time.Second}
	probing.Run(ctx, log, func(round context.Context) error {
		due, err := claim(round, min(probeBatch, maxProbes-int(ofAnswering.Load())))
		for i, machine := range due {
			underWay := &ofAnswering
			if wasSilent(machine) {
				underWay = &ofSilent
			}
			if underWay.Load() >= maxProbes {
				continue // it misses a turn, so that those which answer keep theirs
			}
			underWay.Add(1)
			probes.Go(func() {
				defer underWay.Add(-1)
				// They go out in bursts, so that their results can share a transaction.
				firstOfBurst := i - i%probeBurst
				delay := probeTick * time.Duration(firstOfBurst) / probeBatch
				if err := loop.Pause(ctx, delay, nil); err == nil {
					probe(machine)
				}
			})
		}
		return err
	})
}

// wasSilent reports whether the last probe of a machine may have had to wait for a timeout.
func wasSilent(machine *v1.Machine) bool {
	return slices.ContainsFunc(machine.GetStatus().GetConditions(), func(c *v1.Condition) bool {
		ofEndpoint := c.GetType() == providers.BMCReachable || c.GetType() == providers.Reachable
		return ofEndpoint && c.GetReason() == "NoAnswer"
	})
}

func probe(ctx context.Context, s *providerhost.Site, machine *v1.Machine) error {
	found, err := observeSparingly(ctx, s, machine)
	if err != nil {
		return err
	}
	before := machine.GetStatus()
	record := func(status *v1.MachineStatus, now time.Time) bool {
		changed := lifecycle.Observe(status, found.Conditions, now)
		// A run records the power itself, and may have switched it since it was read.
		if before.GetActiveRunId() == "" && status.GetLastRunId() == before.GetLastRunId() {
			powerChanged := lifecycle.ObservePower(status, found.Power)
			changed = changed || powerChanged
		}
		return changed
	}
	// It is tried on the copy first, so that a probe that finds nothing new writes nothing.
	changed := record(before, time.Now())
	if !changed {
		return nil
	}
	return s.Store.Observe(ctx, machine.GetMachineId(), func(current *v1.Machine, now time.Time) {
		if proto.Equal(current.GetSpec(), machine.GetSpec()) {
			record(current.GetStatus(), now)
		}
	})
}

// observe asks a machine's provider how the machine is.
func observe(ctx context.Context, s *providerhost.Site, machine *v1.Machine) providers.Observation {
	can, err := s.Open(machine)
	if err != nil || can.Probe == nil {
		return providers.Observation{} // it is told so when a run is started
	}
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	if observer, ok := can.Probe.(providers.Observer); ok {
		return observer.Observe(ctx)
	}
	return providers.Observation{Conditions: can.Probe.Probe(ctx), Power: machine.GetStatus().GetPowerState()}
}
