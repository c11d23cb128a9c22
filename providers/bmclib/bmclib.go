// Package bmclib drives a BMC through one provider of bmc-toolbox's bmclib: the ipmitool program, or
// Intel AMT. bmclib's own client is not used, because it moves on to another provider after an error,
// and so can send a command twice.
package bmclib

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/bmc-toolbox/bmclib/v2/providers/intelamt"
	"github.com/bmc-toolbox/bmclib/v2/providers/ipmitool"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/tracing"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
	"github.com/metalrun/metalrun/providers/ipmi"
)

// BMC is one machine's BMC.
type BMC struct {
	Machine  *v1.Machine
	Endpoint providers.BMCEndpoint
	Site     providers.Site
	Gates    *gate.Set
}

// provider is what we use of either.
type provider interface {
	Open(ctx context.Context) error
	PowerStateGet(ctx context.Context) (string, error)
	PowerSet(ctx context.Context, state string) (bool, error)
	BootDeviceSet(ctx context.Context, device string, persistent, efi bool) (bool, error)
}

func (b *BMC) open(ctx context.Context, login *v1.Credential) (p provider, err error) {
	_, port, _ := net.SplitHostPort(b.Endpoint.HostPort)
	host := strings.TrimSuffix(b.Endpoint.HostPort, ":"+port) // both join it to the port as it is
	if b.Endpoint.Scheme == "amt" {
		number, _ := strconv.Atoi(port)
		p = &intelamt.Conn{Host: host, Port: uint32(number), User: login.GetUsername(), Pass: login.GetPassword()}
		return p, p.Open(ctx)
	}
	if _, err := exec.LookPath("ipmitool"); err != nil {
		return nil, providers.Permanent(errors.New("ipmitool is not installed where the executor runs; install it, or use ipmi://"))
	}
	if err := ipmi.CheckLogin(login); err != nil {
		return nil, err
	}
	p = &ipmitool.Conn{Host: host, Port: port, User: login.GetUsername(), Pass: login.GetPassword()}
	return p, p.Open(ctx)
}

// refusal matches a refused login. ipmitool says the same of a BMC that does not answer.
var refusal = regexp.MustCompile(`401 Unauthorized|Unable to establish`)

func (b *BMC) do(ctx context.Context, holdOff time.Duration, operation func(provider) error) (err error) {
	defer tracing.Call(ctx, b.Endpoint.Scheme, b.Endpoint.HostPort)(&err)
	defer func() {
		if err != nil {
			err = fmt.Errorf("BMC of %s: %w", b.Machine.GetMachineId(), cmp.Or(context.Cause(ctx), err))
		}
	}()
	login, err := providers.BMCLogin(ctx, b.Site, b.Machine)
	if err != nil {
		return err
	}
	turn, leave, err := b.Gates.Enter(ctx, b.Endpoint.HostPort)
	if err != nil {
		return err
	}
	defer leave()
	if time.Since(turn.RefusedAt(login)) < holdOff {
		return providers.LoginRefused(login)
	}
	err = interruptibly(ctx, func() error {
		p, err := b.open(ctx, login)
		if err != nil {
			return err
		}
		return operation(p)
	})
	refused := err != nil && ctx.Err() == nil && refusal.MatchString(err.Error())
	if turn.Note(login, !refused); refused {
		return fmt.Errorf("%w, and that the BMC answers", providers.LoginRefused(login))
	}
	return err
}

// interruptibly is for the AMT library, which ignores its context while it connects and panics on some
// replies. A call that is left behind sends no command, because those do heed the context.
func interruptibly(ctx context.Context, call func() error) error {
	result := make(chan error, 1)
	go func() {
		defer func() {
			if cause := recover(); cause != nil {
				result <- fmt.Errorf("its reply could not be read: %v", cause)
			}
		}()
		result <- call()
	}()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// powerState finds the state in AMT's one word, and among ipmitool's warnings.
var powerState = regexp.MustCompile(`(?m)^(?:Chassis Power is )?(on|off)$`)

func isOn(ctx context.Context, p provider) (bool, error) {
	text, err := p.PowerStateGet(ctx)
	if state := powerState.FindStringSubmatch(text); state != nil {
		return state[1] == "on", nil
	}
	return false, cmp.Or(err, fmt.Errorf("it gives the power state as %.200q", text))
}

func (b *BMC) read(ctx context.Context, holdOff time.Duration) (bool, error) {
	var on atomic.Bool
	err := b.do(ctx, holdOff, func(p provider) error {
		state, err := isOn(ctx, p)
		on.Store(state)
		return err
	})
	return on.Load(), err
}

// IsOn reads the power state.
func (b *BMC) IsOn(ctx context.Context) (bool, error) { return b.read(ctx, gate.StepHoldOff) }

// Vitals returns the power state.
func (b *BMC) Vitals(ctx context.Context) (providers.Vitals, error) {
	on, err := b.read(ctx, gate.ProbeHoldOff)
	return providers.Vitals{Power: providers.PowerState(on)}, err
}

// Health only checks that the BMC answers.
func (b *BMC) Health(ctx context.Context) (string, error) {
	_, err := b.read(ctx, gate.ProbeHoldOff)
	return "", err
}

// Inspect fails, because neither provider lists hardware.
func (*BMC) Inspect(context.Context) (*v1.Hardware, error) {
	return nil, providers.Permanent(errors.New(`this kind of BMC cannot list hardware; give the inspect step the mode "installer"`))
}

// PowerOn returns once the machine reads as on.
func (b *BMC) PowerOn(ctx context.Context) error { return b.power(ctx, "on") }

// PowerOff returns once the machine reads as off.
func (b *BMC) PowerOff(ctx context.Context) error { return b.power(ctx, "off") }

func (b *BMC) power(ctx context.Context, state string) error {
	return b.do(ctx, gate.StepHoldOff, func(p provider) error {
		return providers.Reach(ctx, func() (bool, error) {
			on, err := isOn(ctx, p)
			return err == nil && on == (state == "on"), err
		}, func() error {
			_, err := p.PowerSet(ctx, state)
			return err
		})
	})
}

// BootOnce sets the next boot. bmclib has no way to read that back.
func (b *BMC) BootOnce(ctx context.Context, device providers.BootDevice) error {
	name, ok := map[providers.BootDevice]string{providers.BootPXE: "pxe", providers.BootDisk: "disk"}[device]
	if !ok {
		return providers.Permanent(fmt.Errorf("%s:// can netboot only by PXE", b.Endpoint.Scheme))
	}
	if b.Endpoint.Scheme == "amt" && device == providers.BootDisk {
		return nil // it knows only PXE, which lasts for one boot; after that the edge sends a machine to its disk
	}
	return b.do(ctx, gate.StepHoldOff, func(p provider) error {
		_, err := p.BootDeviceSet(ctx, name, false, providers.UsesEFI(b.Machine))
		return err
	})
}
