package bmclib

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/metalrun/metalrun/providers"
)

// ipmiCommand is sent raw, since ipmitool's own words for these differ between its versions, and some drop the
// EFI flag.
type ipmiCommand struct {
	name          string
	netFn, number byte
	// replyBytes is how much of the reply is used.
	replyBytes int
}

func (c ipmiCommand) isRead() bool { return c.replyBytes > 0 }

var (
	getChassisStatus = ipmiCommand{"Get Chassis Status", 0x00, 0x01, 1}
	chassisControl   = ipmiCommand{"Chassis Control", 0x00, 0x02, 0}
	setBootOptions   = ipmiCommand{"Set System Boot Options", 0x00, 0x08, 0}
	getBootOptions   = ipmiCommand{"Get System Boot Options", 0x00, 0x09, 4}
	getDeviceID      = ipmiCommand{"Get Device ID", 0x06, 0x01, 9}
)

// The arguments of Chassis Control.
const (
	powerDown    = 0
	powerUp      = 1
	softShutdown = 5
)

// The boot flags, which are parameter 5 of the boot options.
const (
	bootFlags    = 5
	flagValid    = 0x80
	flagEFI      = 0x20
	selectorBits = 0x3c
	selectPXE    = 0x04
	selectDisk   = 0x08
	// Supermicro's firmware takes the standard's selector for a legacy disk.
	selectSupermicroUEFIDisk = 0x24
)

var supermicroIDs = []int{10876, 47488}

// completionCode is the code with which a BMC refused a command.
type completionCode byte

const (
	codeInvalidCommand        completionCode = 0xc1
	codeOutOfRange            completionCode = 0xc9
	codeInvalidField          completionCode = 0xcc
	codeInsufficientPrivilege completionCode = 0xd4
)

func (c completionCode) Error() string { return fmt.Sprintf("completion code %#x", byte(c)) }

func (t *ipmitool) powerState(ctx context.Context) (powerState, error) {
	status, err := t.send(ctx, getChassisStatus)
	if err != nil {
		return off, err
	}
	if status[0]&1 == 0 {
		return off, nil
	}
	return on, nil
}

func (t *ipmitool) switchPower(ctx context.Context, want powerState) error {
	control := byte(powerUp)
	if want == off {
		control = powerDown
	}
	_, err := t.send(ctx, chassisControl, control)
	if errors.Is(err, codeInsufficientPrivilege) {
		return providers.Permanent(fmt.Errorf("%w; check that the account may switch the power", err))
	}
	return err // some BMCs call a command invalid while the power is changing
}

// pressButton looks first, since the press would start a machine that is off.
func (t *ipmitool) pressButton(ctx context.Context) error {
	state, err := t.powerState(ctx)
	if err != nil {
		return err
	}
	if state == off {
		return nil
	}
	_, err = t.send(ctx, chassisControl, softShutdown)
	code, _ := errors.AsType[completionCode](err)
	switch code {
	case codeInvalidCommand, codeOutOfRange, codeInvalidField, codeInsufficientPrivilege:
		return providers.Permanent(err)
	}
	return err
}

func (t *ipmitool) bootOnce(ctx context.Context, device providers.BootDevice) error {
	selector, err := t.selector(ctx, device)
	if err != nil {
		return err
	}
	flags := byte(flagValid)
	if providers.UsesEFI(t.bmc.Machine) {
		flags |= flagEFI
	}
	if _, err := t.send(ctx, setBootOptions, bootFlags, flags, selector, 0, 0, 0); err != nil {
		return err
	}
	kept, err := t.send(ctx, getBootOptions, bootFlags, 0, 0)
	if err != nil {
		return err
	}
	if got := kept[3] & selectorBits; got != selector {
		return fmt.Errorf("%w: its selector reads %#x, and not %#x; check the BMC's firmware", providers.ErrOverrideIgnored, got, selector)
	}
	return nil
}

func (t *ipmitool) selector(ctx context.Context, device providers.BootDevice) (byte, error) {
	if device == providers.BootPXE {
		return selectPXE, nil
	}
	if !providers.UsesEFI(t.bmc.Machine) {
		return selectDisk, nil
	}
	id, err := t.send(ctx, getDeviceID)
	if err != nil {
		return 0, err
	}
	manufacturer := int(id[6]) | int(id[7])<<8 | int(id[8]&0x0f)<<16
	if slices.Contains(supermicroIDs, manufacturer) {
		return selectSupermicroUEFIDisk, nil
	}
	return selectDisk, nil
}
