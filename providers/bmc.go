package providers

import (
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
)

// ErrOverrideIgnored means that a BMC accepted a boot override and did not keep it.
var ErrOverrideIgnored = errors.New("it accepted the boot override and ignored it")

// BMC is a driver for one management protocol. It reads back each change that it makes.
type BMC interface {
	Power
	// BootOnce makes the next boot, and only that one, go to a device.
	BootOnce(ctx context.Context, device BootDevice) error
	// Health returns "OK", "Warning" or "Critical", or "" if the BMC does not say.
	Health(ctx context.Context) (string, error)
	// Inspect lists what the BMC knows of the hardware.
	Inspect(ctx context.Context) (*v1.Hardware, error)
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
