package providers

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// BootDevice is something that a BMC can have its machine boot from.
type BootDevice string

// The devices, by their Redfish names.
const (
	BootPXE  BootDevice = "Pxe"
	BootHTTP BootDevice = "UefiHttp"
	BootDisk BootDevice = "Hdd"
	BootCD   BootDevice = "Cd"
)

// ErrOverrideIgnored means that a BMC accepted a boot override and did not keep it.
var ErrOverrideIgnored = errors.New("it accepted the boot override and ignored it")

// ErrMediaRefused means that a BMC answered, was not busy, and would not mount an ISO.
var ErrMediaRefused = errors.New("it would not mount the ISO")

// BMC is a driver for one management protocol. It reads back each change that it makes. It need not outlast an
// outage: steps repeat each call until it succeeds or gives a Permanent error.
type BMC interface {
	Power
	// BootOnce makes the next boot, and only that one, go to a device.
	BootOnce(ctx context.Context, device BootDevice) error
	// Health returns "OK", "Warning" or "Critical", or "" if the BMC does not say.
	Health(ctx context.Context) (string, error)
	// Inspect lists what the BMC knows of the hardware.
	Inspect(ctx context.Context) (*v1.Hardware, error)
}

// Vitals is what a probe learns from a BMC.
type Vitals struct {
	// Health is as BMC.Health returns it.
	Health string
	Power  v1.MachineStatus_PowerState
}

// VitalsReader is a BMC that gives its health and the power state in one call.
type VitalsReader interface {
	Vitals(ctx context.Context) (Vitals, error)
}

// PowerState is ON or OFF.
func PowerState(on bool) v1.MachineStatus_PowerState {
	if on {
		return v1.MachineStatus_ON
	}
	return v1.MachineStatus_OFF
}

// VirtualMedia is a BMC that can mount an ISO from a URL.
type VirtualMedia interface {
	// InsertMedia mounts an ISO, in place of what the drive held.
	InsertMedia(ctx context.Context, url string) error
	// EjectMedia unmounts that ISO, if it is mounted.
	EjectMedia(ctx context.Context, url string) error
}

// UsesEFI reports whether a protocol that must name the boot mode should name UEFI.
func UsesEFI(machine *v1.Machine) bool {
	return cmp.Or(machine.GetSpec().GetBootMode(), machine.GetStatus().GetHardware().GetBootMode()) != "bios"
}

// BMCLogin returns the credential for a machine's BMC.
func BMCLogin(ctx context.Context, site Site, machine *v1.Machine) (*v1.Credential, error) {
	id := machine.GetSpec().GetBmcCredentialRef()
	if id == "" {
		return nil, fmt.Errorf("%w, because the machine has no spec.bmc_credential_ref", ErrLoginRefused)
	}
	return site.Credential(ctx, id)
}

// LoginRefused is the error for a login that a BMC did not take.
func LoginRefused(login *v1.Credential) error {
	return fmt.Errorf("%w; check credential %s", ErrLoginRefused, login.GetCredentialId())
}
