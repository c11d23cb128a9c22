package providerhost

import (
	"context"
	"slices"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/steps"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
)

// reviewFirstBoot adds to a run's warnings what the OS that a step starts may not get as it was meant. It
// refuses a repave whose seed cannot be made.
func reviewFirstBoot(ctx context.Context, step steps.Step, facts store.Facts) error {
	onDisk := step.Spec().GetRepave() != nil
	if !onDisk && !step.BootsProfile() {
		return nil
	}
	booting, err := facts.BootOf(ctx, step.Machine)
	if err != nil {
		return err
	}
	warnings, err := booting.Review(onDisk)
	if err != nil {
		if onDisk && step.Can.UsesProfiles {
			return fault.FailedPrecondition.Errorf("machine %s would have no cloud-init seed: %v", step.Machine.GetMachineId(), err)
		}
		warnings = append(warnings, err.Error())
	}
	addWarnings(step.Run, warnings)
	return nil
}

func addWarnings(run *v1.Run, warnings []string) {
	for _, warning := range warnings {
		warning = lifecycle.Printable(warning)
		if !slices.Contains(run.GetWarnings(), warning) {
			run.Warnings = append(run.Warnings, warning)
		}
	}
}
