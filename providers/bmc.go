package providers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/loop"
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

// Reach brings a machine to a power state with one command, and waits until it reads so. The state is
// read first, because some BMCs refuse the one that they are in. The command is never repeated: it may
// have worked although it was refused or its reply was lost.
func Reach(ctx context.Context, reached func() (bool, error), command func() error) error {
	if done, err := reached(); done || err != nil {
		return err
	}
	limit, refusal := 3*time.Minute, command()
	if refusal != nil {
		limit = 2 * time.Second
	}
	done, err := loop.Poll(ctx, limit, reached)
	if done {
		return nil
	}
	return cmp.Or(refusal, err, fmt.Errorf("it accepted the power command, and the power has not changed in %s", limit))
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
