package providertest

import (
	"context"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/bmcfault"
)

// faults last a few seconds where real ones last up to a minute, and long enough to outlast one try of a driver.
var faults = map[string]bmcfault.Set{
	"silent after a power change":   {SilentAfterPowerChange: 4 * time.Second},
	"errors after a power change":   {ErrorsAfterPowerChange: 5 * time.Second},
	"refuses on after off":          {RefusesOnAfterOff: 9 * time.Second},
	"forgets the override too":      {RefusesOnAfterOff: 9 * time.Second, ForgetsOverrideAfter: 8 * time.Second},
	"replies slowly":                {RepliesAfter: 200 * time.Millisecond},
	"switches late":                 {SwitchesPowerAfter: 4 * time.Second},
	"switches late, then is silent": {SwitchesPowerAfter: time.Second, SilentAfterPowerChange: 3 * time.Second},
	"takes no override while on":    {RefusesOverrideWhileOn: true},
}

// netbootsThroughFaults tries the faults side by side, since each is mostly waiting.
func netbootsThroughFaults(t *testing.T, newSubject func(*testing.T) Subject) {
	var trying sync.WaitGroup
	defer trying.Wait()
	for name, fault := range faults {
		s := newSubject(t)
		if s.Inflict == nil {
			return
		}
		can := s.open(t)
		if err := can.Power.PowerOn(t.Context()); err != nil {
			t.Fatal(err)
		}
		s.History()
		s.Inflict(fault)
		trying.Go(func() {
			ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
			defer cancel()
			job := NewJob()
			err := providers.PowerCycle(ctx, job, can.Power, func(ctx context.Context) error {
				return can.Netboot.BootFromNetwork(ctx, job, providers.PXE)
			})
			if history := s.History(); err != nil || !slices.Equal(history, []string{"cut", "start Pxe"}) {
				t.Errorf("%s: %v; the power did %q, and should be cut once and netboot once", name, err, history)
			}
		})
	}
}
