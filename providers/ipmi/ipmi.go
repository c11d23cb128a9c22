// Package ipmi drives a BMC over IPMI 2.0.
package ipmi

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/bougou/go-ipmi/pkg/command/chassis"
	"github.com/bougou/go-ipmi/pkg/types"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
	"github.com/metalrun/metalrun/providers/internal/lanplus"
)

// BMC is one machine's BMC.
type BMC struct {
	Machine  *v1.Machine
	Endpoint providers.BMCEndpoint
	Site     providers.Site
	Gates    *gate.Set

	// These two belong to whoever has the turn. agreed is what the last login got, and silences counts those that met none.
	agreed   lanplus.Terms
	silences int
}

func (b *BMC) status(ctx context.Context, holdOff time.Duration) (status *chassis.GetChassisStatusResponse, err error) {
	err = b.do(ctx, holdOff, func(s session) error {
		status, err = s.WithRetry(1).GetChassisStatus(ctx)
		return err
	})
	return status, err
}

// IsOn reads the power state.
func (b *BMC) IsOn(ctx context.Context) (bool, error) {
	status, err := b.status(ctx, gate.StepHoldOff)
	if err != nil {
		return false, err
	}
	return status.PowerIsOn, nil
}

// Health reports the chassis's power, drive and cooling faults.
func (b *BMC) Health(ctx context.Context) (string, error) {
	vitals, err := b.Vitals(ctx)
	return vitals.Health, err
}

// Vitals returns the health and the power state.
func (b *BMC) Vitals(ctx context.Context) (providers.Vitals, error) {
	status, err := b.status(ctx, gate.ProbeHoldOff)
	if err != nil {
		return providers.Vitals{}, err
	}
	vitals := providers.Vitals{Health: "OK", Power: providers.PowerState(status.PowerIsOn)}
	powerFault := status.PowerFault || status.PowerOverload || status.PowerControlFault
	if powerFault || status.DriveFault || status.CollingFanFault {
		vitals.Health = "Critical"
	}
	return vitals, nil
}

// Inspect fails, because IPMI has no standard list of hardware.
func (*BMC) Inspect(context.Context) (*v1.Hardware, error) {
	return nil, providers.Permanent(errors.New(`IPMI cannot list hardware; give the inspect step the mode "installer"`))
}

// PowerOn returns once the machine reads as on.
func (b *BMC) PowerOn(ctx context.Context) error {
	return b.power(ctx, true, chassis.ChassisControlPowerUp)
}

// PowerOff cuts the power, and returns once the machine reads as off.
func (b *BMC) PowerOff(ctx context.Context) error {
	return b.power(ctx, false, chassis.ChassisControlPowerDown)
}

// power logs in for each look, since a session need not survive a change of power.
func (b *BMC) power(ctx context.Context, want bool, control chassis.ChassisControl) error {
	reached := func() (bool, error) {
		on, err := b.IsOn(ctx)
		return on == want, err
	}
	command := func() error {
		return b.do(ctx, gate.StepHoldOff, func(s session) error {
			_, err := s.ChassisControl(ctx, control)
			if completionCode(err) == codeInsufficientPrivilege {
				return providers.Permanent(err)
			}
			if err != nil && completionCode(err) == types.CodeOK {
				return fmt.Errorf("%w: %w", providers.ErrReplyLost, err)
			}
			return err // some BMCs call a command invalid while the power is changing
		})
	}
	return providers.Reach(ctx, reached, command)
}

// PressPowerButton asks the OS to shut down. It looks first, since the press would start a machine that is off.
func (b *BMC) PressPowerButton(ctx context.Context) error {
	return b.do(ctx, gate.StepHoldOff, func(s session) error {
		status, err := s.GetChassisStatus(ctx)
		if err != nil {
			return err
		}
		if !status.PowerIsOn {
			return nil
		}
		_, err = s.ChassisControl(ctx, chassis.ChassisControlSoftShutdown)
		return classify(err)
	})
}

// BootOnce sets the boot flags. They lapse after 60 seconds, so steps set them again just before the
// power comes on. They must name the boot mode, and without its EFI bit a UEFI machine may boot as a BIOS.
func (b *BMC) BootOnce(ctx context.Context, device providers.BootDevice) error {
	if device != providers.BootPXE && device != providers.BootDisk {
		return providers.Permanent(errors.New("IPMI cannot ask for HTTP boot; use PXE, or the BMC's Redfish service"))
	}
	return b.do(ctx, gate.StepHoldOff, func(s session) error {
		selector, err := b.selector(ctx, s, device)
		if err != nil {
			return err
		}
		bootType := types.BIOSBootType(providers.UsesEFI(b.Machine))
		if err := s.SetBootDevice(ctx, selector, bootType, false); err != nil {
			return err
		}
		var kept types.BootOptionParam_BootFlags
		if err := s.GetSystemBootOptionsParamFor(ctx, &kept); err != nil {
			return err
		}
		if kept.BootDeviceSelector != selector {
			return fmt.Errorf("%w: it reads %s", providers.ErrOverrideIgnored, kept.BootDeviceSelector)
		}
		return nil
	})
}

const (
	// Supermicro has two manufacturer ids.
	supermicro    = 10876
	supermicroToo = 47488
	// supermicroUEFIDisk is 24h in the flags' second byte. Its firmware takes the standard's 08h for a legacy disk.
	supermicroUEFIDisk types.BootDeviceSelector = 0x24 >> 2
)

func (b *BMC) selector(ctx context.Context, s session, device providers.BootDevice) (types.BootDeviceSelector, error) {
	if device == providers.BootPXE {
		return types.BootDeviceSelectorForcePXE, nil
	}
	if !providers.UsesEFI(b.Machine) {
		return types.BootDeviceSelectorForceHardDrive, nil
	}
	id, err := s.GetDeviceID(ctx)
	if err != nil {
		return 0, err
	}
	if id.ManufacturerID == supermicro || id.ManufacturerID == supermicroToo {
		return supermicroUEFIDisk, nil
	}
	return types.BootDeviceSelectorForceHardDrive, nil
}
