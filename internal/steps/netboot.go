package steps

import (
	"context"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// setNetboot makes the next boot a network boot. What the machine then gets is up to the step that
// powers it on: the installer for RepaveImage, its boot profile for Reboot.
type setNetboot struct{ Step }

func (s setNetboot) check() error { return need(s.Can.Netboot != nil, "Netboot", hintNetboot) }

func (s setNetboot) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	if err := job.Record(ctx, "netboot", ""); err != nil {
		return lifecycle.StepResult{}, err
	}
	return done("the next boot is by %s", s.netbootMode()), s.Can.Netboot.BootFromNetwork(ctx, job, s.netbootMode())
}

// netbootMode is the mode of the latest SetNetboot up to this step.
func (s Step) netbootMode() providers.NetbootMode {
	for _, step := range slices.Backward(s.Plan.GetSteps()[:s.Index+1]) {
		if mode := step.GetNetboot().GetMode(); mode != "" {
			return providers.NetbootMode(strings.ToUpper(mode))
		}
	}
	return providers.PXE
}

// lastBootStep is the latest step before this one that chose or changed what the machine runs, or nil.
func (s Step) lastBootStep() *v1.Step {
	for _, step := range slices.Backward(s.Plan.GetSteps()[:s.Index]) {
		if step.GetNetboot() != nil || step.GetReboot() != nil || bootsInstaller(step) {
			return step
		}
	}
	return nil
}

func bootsInstaller(step *v1.Step) bool {
	return step.GetRepave() != nil || step.GetErase() != nil || strings.EqualFold(step.GetInspect().GetMode(), "installer")
}
