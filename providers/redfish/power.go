package redfish

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
)

// powerState counts a machine that is on its way up or down as on. A BMC that is starting may not know.
func (sys system) powerState() v1.MachineStatus_PowerState {
	switch sys.PowerState {
	case "Off":
		return v1.MachineStatus_OFF
	case "On", "PoweringOn", "PoweringOff", "Paused":
		return v1.MachineStatus_ON
	}
	return v1.MachineStatus_POWER_STATE_UNSPECIFIED
}

// IsOn reads the power state. A machine that is coming on, or is still shutting down, counts as on.
func (b *BMC) IsOn(ctx context.Context) (bool, error) {
	sys, err := b.read(ctx, gate.StepHoldOff)
	if err != nil {
		return false, err
	}
	if sys.powerState() == v1.MachineStatus_POWER_STATE_UNSPECIFIED {
		return false, fmt.Errorf("BMC of %s: it gives the power state as %q", b.Machine.GetMachineId(), sys.PowerState)
	}
	return sys.powerState() == v1.MachineStatus_ON, nil
}

// PowerOn returns once the machine reads as on.
func (b *BMC) PowerOn(ctx context.Context) error { return b.power(ctx, "On", "On", "ForceOn") }

// PowerOff cuts the power, and returns once the machine reads as off.
func (b *BMC) PowerOff(ctx context.Context) error { return b.power(ctx, "Off", "ForceOff") }

// power gives up its turn between looks, so that the other systems of a BMC need not wait for this one.
func (b *BMC) power(ctx context.Context, want string, resetTypes ...string) error {
	var sys system
	reached := func() (_ bool, err error) {
		sys, err = b.read(ctx, gate.StepHoldOff)
		return sys.PowerState == want, err
	}
	command := func() error {
		return b.do(ctx, gate.StepHoldOff, func(s session) error {
			resetType := s.chooseResetType(sys, resetTypes)
			return s.reset(sys, resetType)
		})
	}
	return providers.Reach(ctx, reached, command)
}

// PressPowerButton asks the OS to shut down. PushPowerButton will not do, since it starts a machine that has
// just gone off.
func (b *BMC) PressPowerButton(ctx context.Context) error {
	const graceful = "GracefulShutdown"
	return b.do(ctx, gate.StepHoldOff, func(s session) error {
		sys, err := s.system()
		if err != nil {
			return err
		}
		if sys.PowerState != "On" {
			return nil
		}
		listed := s.resetTypes(sys)
		if len(listed) > 0 && !slices.Contains(listed, graceful) {
			return providers.Permanent(errors.New("it has no " + graceful))
		}
		return s.reset(sys, graceful)
	})
}

// BootStage goes by the standard's BootProgress, or by what HPE and Lenovo have in its place.
// SystemHardwareInitializationComplete says nothing: Supermicro stays there under a running OS.
func (b *BMC) BootStage(ctx context.Context) (providers.BootStage, error) {
	sys, err := b.read(ctx, gate.StepHoldOff)
	if err != nil {
		return providers.StageUnknown, err
	}
	for _, state := range []string{sys.BootProgress.LastState, sys.Oem.Hpe.PostState, sys.Oem.Lenovo.SystemStatus} {
		switch state {
		case "OSBootStarted", "OSRunning", "FinishedPost", "OSBooted":
			return providers.StageOS, nil
		case "PrimaryProcessorInitializationStarted", "BusInitializationStarted", "MemoryInitializationStarted",
			"SecondaryProcessorInitializationStarted", "PCIResourceConfigStarted", "SetupEntered",
			"InPost", "InPostDiscoveryStart", "InPostDiscoveryComplete":
			return providers.StageFirmware, nil
		}
	}
	return providers.StageUnknown, nil
}

func (s session) reset(sys system, resetType string) error {
	if sys.Actions.Reset.Target == "" {
		return errors.New("its system has no action to switch the power; check the path in spec.bmc_endpoint")
	}
	err := send(s, http.MethodPost, sys.Actions.Reset.Target, struct{ ResetType string }{resetType}, "")
	if isCertain(err) {
		return providers.Permanent(fmt.Errorf("it refuses %s: %w; check that the account may switch the power", resetType, err))
	}
	if failure, unanswered := errors.AsType[*url.Error](err); unanswered && !providers.IsPermanent(err) {
		return fmt.Errorf("%w: %w", providers.ErrReplyLost, failure.Err)
	}
	return err
}

// chooseResetType picks the first reset type that the BMC lists. No list means unknown, and not none.
func (s session) chooseResetType(sys system, wanted []string) string {
	if len(wanted) == 1 {
		return wanted[0]
	}
	listed := s.resetTypes(sys)
	for _, resetType := range wanted {
		if slices.Contains(listed, resetType) {
			return resetType
		}
	}
	return wanted[0]
}

func (s session) resetTypes(sys system) []string {
	listed := sys.Actions.Reset.Types
	if len(listed) > 0 || sys.Actions.Reset.ActionInfo == "" {
		return listed
	}
	type actionInfo struct {
		Parameters []struct{ AllowableValues []string }
	}
	info, _, _ := get[actionInfo](s, sys.Actions.Reset.ActionInfo) // without it, the types are unknown
	for _, parameter := range info.Parameters {
		listed = append(listed, parameter.AllowableValues...)
	}
	return listed
}
