package steps

import (
	"context"
	"errors"
	"slices"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// switchPower turns the machine on, off, or off and on.
type switchPower struct{ Step }

func (s switchPower) check() error {
	if s.BootsProfile() && s.NetbootMode() == providers.MediaBoot {
		return errProfileByMedia
	}
	return need(s.Can.Power != nil, "Power", hintBMC)
}

var errProfileByMedia = errors.New("would boot a profile by virtual media, which holds only the installer; use PXE or HTTP")

func (s switchPower) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	wasOn, err := providers.ReadPower(ctx, job, s.Can.Power)
	if err != nil {
		return lifecycle.StepResult{}, err
	}
	action, untouched := lifecycle.PowerAction(s.Spec()), !s.touchedPower(job)
	switch {
	case action == lifecycle.SwitchOff && !wasOn && untouched:
		return lifecycle.StepResult{Message: "it was off already", Power: v1.MachineStatus_OFF}, providers.SwitchOff(ctx, job, s.Can.Power)
	case action == lifecycle.SwitchOff:
		return lifecycle.StepResult{Message: "powered off", Power: v1.MachineStatus_OFF}, providers.SwitchOff(ctx, job, s.Can.Power)
	case action == lifecycle.SwitchOn && wasOn && untouched:
		return lifecycle.StepResult{Message: "it was on already", Power: v1.MachineStatus_ON}, s.awaitOS(ctx, job)
	}

	// For a machine that is off, a cycle is only its second half.
	err = providers.PowerCycle(ctx, job, s.Can.Power, func(ctx context.Context) error {
		if s.BootsProfile() {
			return s.Can.Netboot.BootFromNetwork(ctx, job, s.NetbootMode())
		}
		return nil
	})
	if err != nil {
		return lifecycle.StepResult{}, err
	}
	result := restarted("powered on")
	result.Booting = true
	return result, s.awaitOS(ctx, job)
}

// awaitOS waits for SSH only if a later step needs it. The machine may well have no OS.
func (s switchPower) awaitOS(ctx context.Context, job Job) error {
	later := s.Rest()[1:]
	next := slices.IndexFunc(later, func(step Step) bool { return step.Uses().OS || step.Uses().Restarts })
	if next < 0 || later[next].Uses().BMC {
		return nil
	}
	job.Logf("waiting for SSH")
	return s.awaitBoot(ctx, func(string) (bool, error) { return true, nil }, nil)
}
