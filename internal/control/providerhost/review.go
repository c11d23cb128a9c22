package providerhost

import (
	"context"
	"slices"

	"google.golang.org/protobuf/proto"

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
	addWarnings(step.Run, fastWarnings(step))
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

// fastWarnings says what a fast repave risks on a machine with no BMC.
func fastWarnings(step steps.Step) []string {
	if !step.SkipsFirmware() || step.Can.Power != nil {
		return nil
	}
	if proto.Size(step.Machine.GetSpec().GetNetwork()) > 0 {
		return []string{lifecycle.NoWayBack}
	}
	const carried = "with no spec.network, the new OS gets the address, gateway and DNS servers that the old one has; " +
		"an address from DHCP stays only if it is reserved for the MAC"
	return []string{lifecycle.NoWayBack, carried}
}

func addWarnings(run *v1.Run, warnings []string) {
	for _, warning := range warnings {
		warning = lifecycle.Printable(warning)
		if !slices.Contains(run.GetWarnings(), warning) {
			run.Warnings = append(run.Warnings, warning)
		}
	}
}
