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
	action := lifecycle.PowerAction(s.Spec())
	untouched := !s.touchedPower(job)

	if action == lifecycle.SwitchOff {
		if err := providers.SwitchOff(ctx, job, s.Can.Power); err != nil {
			return lifecycle.StepResult{}, err
		}
		if !wasOn && untouched {
			return lifecycle.StepResult{Message: "it was off already", Power: v1.MachineStatus_OFF}, nil
		}
		return lifecycle.StepResult{Message: "powered off", Power: v1.MachineStatus_OFF}, nil
	}
	if action == lifecycle.SwitchOn && wasOn && untouched {
		if err := s.awaitOS(ctx, job); err != nil {
			return lifecycle.StepResult{}, err
		}
		return lifecycle.StepResult{Message: "it was on already", Power: v1.MachineStatus_ON}, nil
	}
	return s.cycle(ctx, job)
}

// cycle is only its second half for a machine that is off.
func (s switchPower) cycle(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	chooseBoot := func(ctx context.Context) error {
		if !s.BootsProfile() {
			return nil
		}
		return s.Can.Netboot.BootFromNetwork(ctx, job, s.NetbootMode())
	}
	if err := providers.PowerCycle(ctx, job, s.Can.Power, chooseBoot); err != nil {
		return lifecycle.StepResult{}, err
	}
	if err := s.awaitOS(ctx, job); err != nil {
		return lifecycle.StepResult{}, err
	}
	result := restarted("powered on")
	result.Booting = true
	return result, nil
}

// awaitOS waits for SSH only if a later step needs it. The machine may well have no OS.
func (s switchPower) awaitOS(ctx context.Context, job Job) error {
	later := s.Rest()[1:]
	next := slices.IndexFunc(later, func(step Step) bool { return step.Uses().OS || step.Uses().Restarts })
	if next < 0 || later[next].Uses().BMC {
		return nil
	}
	job.Logf("waiting for SSH")
	anyBoot := func(string) (bool, error) { return true, nil }
	return s.awaitBoot(ctx, anyBoot, nil)
}
