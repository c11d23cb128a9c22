package reconcile

import (
	"context"
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
)

func TestSilentBMCsDoNotSlowTheProbesOfOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		noAnswer := providers.Reachability(providers.BMCReachable, "", "bmc", context.DeadlineExceeded)
		silent := &v1.Machine{Status: &v1.MachineStatus{Conditions: []*v1.Condition{noAnswer}}}
		answering := &v1.Machine{}
		everyOtherIsSilent := func(_ context.Context, count int) (due []*v1.Machine, _ error) {
			for range count / 2 {
				due = append(due, silent, answering)
			}
			return due, nil
		}
		const seconds = 60
		ctx, cancel := context.WithTimeout(t.Context(), seconds*time.Second)
		defer cancel()
		var answered, waited atomic.Int32
		runProbes(ctx, probeTick, slog.New(slog.DiscardHandler), everyOtherIsSilent, func(machine *v1.Machine) {
			if machine == answering {
				answered.Add(1)
				return
			}
			waited.Add(1)
			_ = loop.Pause(ctx, probeTimeout, nil)
		})
		// The loop's pauses vary a little.
		if answered.Load() < seconds*probeBatch/2*8/10 || waited.Load() != maxProbes {
			t.Errorf("in %d seconds it probed %d that answer, and %d that are silent", seconds, answered.Load(), waited.Load())
		}
	})
}
