package steps

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

func TestACancelledPowerOffLeavesTheMachineOn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{ssh: true, heedsButton: true, shutdownTime: 10 * time.Second, began: time.Now(), checkpoints: map[string]string{}}
		step := Step{
			Can:   providers.Capabilities{Power: r, RemoteExec: r},
			Plan:  &v1.Plan{Steps: []*v1.Step{powerStep("off")}},
			Waits: Waits{Shutdown: time.Minute},
		}
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(5*time.Second, cancel)
		if _, err := step.Do(ctx, r); err == nil {
			t.Fatal("the step outlived its cancel")
		}
		step.Run = &v1.Run{Phase: v1.Run_CANCELED}
		restored, err := step.RestorePower(t.Context(), r, time.Now().Add(time.Minute))
		if !restored || err != nil || r.off {
			t.Fatalf("it did %q, and restoring gave %v, %v", r.events, restored, err)
		}
	})
}

func TestAnOverrideCanWaitForAnyPowerCycle(t *testing.T) {
	netboot := &v1.Step{Kind: &v1.Step_Netboot{Netboot: &v1.SetNetboot{}}}
	for name, c := range map[string]struct {
		after []*v1.Step
		want  bool
	}{
		"a cycle":     {[]*v1.Step{powerStep("cycle")}, true},
		"off then on": {[]*v1.Step{powerStep("off"), powerStep("on")}, true},
		"on alone":    {[]*v1.Step{powerStep("on")}, false},
		"off alone":   {[]*v1.Step{powerStep("off")}, false},
	} {
		step := Step{Plan: &v1.Plan{Steps: append([]*v1.Step{netboot}, c.after...)}}
		if got := (setNetboot{step}).cycleFollows(); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
