// Package ipmi drives a BMC over IPMI 2.0.
package ipmi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"time"

	goipmi "github.com/bougou/go-ipmi/pkg/client"
	"github.com/bougou/go-ipmi/pkg/command/chassis"
	"github.com/bougou/go-ipmi/pkg/types"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/tracing"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
)

// BMC is one machine's BMC.
type BMC struct {
	Machine  *v1.Machine
	Endpoint providers.BMCEndpoint
	Site     providers.Site
	Gates    *gate.Set
}

// do runs an operation in a session of its own, alone on this BMC.
func (b *BMC) do(ctx context.Context, holdOff time.Duration, operation func(*goipmi.Client) error) error {
	return b.inSession(ctx, holdOff, func(client *goipmi.Client, _ func()) error { return operation(client) })
}

// inSession lets a long operation give up its turn, and keep its session.
func (b *BMC) inSession(ctx context.Context, holdOff time.Duration, operation func(_ *goipmi.Client, leave func()) error) (err error) {
	defer tracing.Call(ctx, "ipmi", b.Endpoint.HostPort)(&err)
	defer func() {
		if err != nil {
			err = fmt.Errorf("BMC of %s: %w", b.Machine.GetMachineId(), cmp.Or(context.Cause(ctx), err))
		}
	}()
	login, err := providers.BMCLogin(ctx, b.Site, b.Machine)
	if err == nil {
		err = CheckLogin(login)
	}
	if err != nil {
		return err
	}
	turn, leave, err := b.Gates.Enter(ctx, b.Endpoint.HostPort)
	if err != nil {
		return err
	}
	leave = sync.OnceFunc(leave)
	defer leave()
	if time.Since(turn.RefusedAt(login)) < holdOff {
		return providers.LoginRefused(login)
	}

	client, err := b.connect(ctx, turn, login)
	if err != nil {
		return err
	}
	defer func() {
		// A BMC has few sessions, so this one is closed even after a cancel.
		closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = client.Close(closing)
	}()
	return operation(client, leave)
}

// CheckLogin refuses a login that IPMI would cut short.
func CheckLogin(login *v1.Credential) error {
	if len(login.GetUsername()) > 16 || len(login.GetPassword()) > 20 {
		return providers.Permanent(fmt.Errorf("IPMI takes a user name of at most 16 bytes and a password of 20; check credential %s", login.GetCredentialId()))
	}
	return nil
}

// refusal matches the errors that come once a cipher suite is agreed and the login is being checked.
var refusal = regexp.MustCompile(`(?i)rakp`)

// connect tries suite 17, which is all that some BMCs offer, and then 3, which is all that older ones do.
// It does not ask which they have, because that hangs some, and it never falls to a suite with no cipher.
func (b *BMC) connect(ctx context.Context, turn *gate.Gate, login *v1.Credential) (client *goipmi.Client, err error) {
	suites, ok := map[string][]types.CipherSuiteID{"": {17, 3}, "17": {17}, "3": {3}}[b.Endpoint.Options.Get("cipher")]
	if !ok {
		return nil, providers.Permanent(errors.New("the cipher in spec.bmc_endpoint must be 17 or 3"))
	}
	host, portText, _ := net.SplitHostPort(b.Endpoint.HostPort)
	port, _ := strconv.Atoi(portText)
	for _, suite := range suites {
		if client, err = goipmi.NewClient(host, port, login.GetUsername(), login.GetPassword()); err != nil {
			return nil, err
		}
		client.WithInterface(goipmi.InterfaceLanplus).WithCipherSuiteID(suite).WithTimeout(2 * time.Second).WithRetry(1)
		if err = cmp.Or(turn.Pace(ctx, 0), client.Connect(ctx)); err == nil {
			turn.Note(login, true)
			return client, nil
		}
		closing, cancel := context.WithTimeout(ctx, 100*time.Millisecond)
		_ = client.Close(closing) // for its socket
		cancel()
		if refusal.MatchString(err.Error()) && !strings.Contains(err.Error(), "timeout") && ctx.Err() == nil {
			turn.Note(login, false)
			return nil, providers.LoginRefused(login)
		}
	}
	return nil, fmt.Errorf("%w; check spec.bmc_endpoint, and that IPMI over LAN is enabled", err)
}

func (b *BMC) status(ctx context.Context, holdOff time.Duration) (status *chassis.GetChassisStatusResponse, err error) {
	err = b.do(ctx, holdOff, func(client *goipmi.Client) error {
		status, err = client.GetChassisStatus(ctx)
		return err
	})
	return status, err
}

// IsOn reads the power state.
func (b *BMC) IsOn(ctx context.Context) (bool, error) {
	status, err := b.status(ctx, gate.StepHoldOff)
	return err == nil && status.PowerIsOn, err
}

// Health reports the chassis's power, drive and cooling faults.
func (b *BMC) Health(ctx context.Context) (string, error) {
	status, err := b.status(ctx, gate.ProbeHoldOff)
	if err == nil && (status.PowerFault || status.PowerOverload || status.PowerControlFault || status.DriveFault || status.CollingFanFault) {
		return "Critical", nil
	}
	return "OK", err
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

func (b *BMC) power(ctx context.Context, on bool, control chassis.ChassisControl) error {
	return b.do(ctx, gate.StepHoldOff, func(client *goipmi.Client) error {
		return providers.Reach(ctx, func() (bool, error) {
			status, err := client.GetChassisStatus(ctx)
			return err == nil && status.PowerIsOn == on, err
		}, func() error {
			_, err := client.ChassisControl(ctx, control)
			return err
		})
	})
}

// BootOnce sets the boot flags. They lapse after 60 seconds, so steps set them again just before the
// power comes on. They must name the boot mode, and without its EFI bit a UEFI machine may boot as a BIOS.
func (b *BMC) BootOnce(ctx context.Context, device providers.BootDevice) error {
	selector, ok := map[providers.BootDevice]types.BootDeviceSelector{
		providers.BootPXE: types.BootDeviceSelectorForcePXE, providers.BootDisk: types.BootDeviceSelectorForceHardDrive,
	}[device]
	if !ok {
		return providers.Permanent(errors.New("IPMI cannot ask for HTTP boot; use PXE, or the BMC's Redfish service"))
	}

	return b.do(ctx, gate.StepHoldOff, func(client *goipmi.Client) error {
		if err := client.SetBootDevice(ctx, selector, types.BIOSBootType(providers.UsesEFI(b.Machine)), false); err != nil {
			return err
		}
		var kept types.BootOptionParam_BootFlags
		if err := client.GetSystemBootOptionsParamFor(ctx, &kept); err != nil || kept.BootDeviceSelector == selector {
			return err
		}
		return fmt.Errorf("%w: it reads %s", providers.ErrOverrideIgnored, kept.BootDeviceSelector)
	})
}
