// Package bmclib drives the BMCs that speak neither Redfish nor our own IPMI: through the ipmitool program, or
// Intel AMT's WS-Management. bmc-toolbox's library of that name has no soft off, no TLS for AMT, and no way to tell
// a silent BMC from a refused login, so it serves only as a second client in the tests.
package bmclib

import (
	"context"
	"errors"
	"fmt"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/tracing"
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

	// These two belong to whoever has the turn. agreed is what ipmitool's last login got, and silences counts the
	// requests that got no reply in time. Each makes later ones wait longer.
	agreed   lanplus.Terms
	silences int
}

type powerState int

const (
	off powerState = iota
	on
	// asleep counts as on, since the OS would resume and not boot.
	asleep
)

// session is the turn to talk to a BMC, in either protocol. It tells the gate of each login that is taken.
type session interface {
	powerState(ctx context.Context) (powerState, error)
	switchPower(ctx context.Context, want powerState) error
	// pressButton does nothing to a machine that is off.
	pressButton(ctx context.Context) error
	bootOnce(ctx context.Context, device providers.BootDevice) error
	close()
}

func (b *BMC) open(ctx context.Context, turn *gate.Gate, login *v1.Credential) (session, error) {
	if b.Endpoint.Scheme == "ipmitool" {
		return b.openIpmitool(turn, login)
	}
	return b.openAMT(ctx, turn, login)
}

// do runs an operation, alone on this BMC.
func (b *BMC) do(ctx context.Context, holdOff time.Duration, operation func(session) error) (err error) {
	defer tracing.Call(ctx, b.Endpoint.Scheme, b.Endpoint.HostPort)(&err)
	defer func() {
		if err != nil && ctx.Err() != nil {
			err = context.Cause(ctx)
		}
		if err != nil {
			err = fmt.Errorf("BMC of %s: %w", b.Machine.GetMachineId(), err)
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
	s, err := b.open(ctx, turn, login)
	if err != nil {
		return err
	}
	defer s.close()

	err = operation(s)
	if errors.Is(err, providers.ErrLoginRefused) {
		turn.Note(login, false)
	}
	return err
}

// wait is how long a reply is awaited: twice as long after each silence, up to four times the shortest.
func (b *BMC) wait(shortest time.Duration) time.Duration { return shortest << min(b.silences, 2) }

func (b *BMC) read(ctx context.Context, holdOff time.Duration) (state powerState, err error) {
	err = b.do(ctx, holdOff, func(s session) error {
		state, err = s.powerState(ctx)
		return err
	})
	return state, err
}

// IsOn reads the power state.
func (b *BMC) IsOn(ctx context.Context) (bool, error) {
	state, err := b.read(ctx, gate.StepHoldOff)
	return state != off, err
}

// Vitals returns the power state.
func (b *BMC) Vitals(ctx context.Context) (providers.Vitals, error) {
	state, err := b.read(ctx, gate.ProbeHoldOff)
	if err != nil {
		return providers.Vitals{}, err
	}
	return providers.Vitals{Power: providers.PowerState(state != off)}, nil
}

// Health only checks that the BMC answers.
func (b *BMC) Health(ctx context.Context) (string, error) {
	_, err := b.read(ctx, gate.ProbeHoldOff)
	return "", err
}

// Inspect fails, because neither driver lists hardware.
func (*BMC) Inspect(context.Context) (*v1.Hardware, error) {
	return nil, providers.Permanent(errors.New(`this kind of BMC cannot list hardware; give the inspect step the mode "installer"`))
}

// PowerOn returns once the machine reads as on. It wakes one that sleeps.
func (b *BMC) PowerOn(ctx context.Context) error { return b.power(ctx, on) }

// PowerOff cuts the power, and returns once the machine reads as off.
func (b *BMC) PowerOff(ctx context.Context) error { return b.power(ctx, off) }

// power logs in for each look, since a login need not survive a change of power.
func (b *BMC) power(ctx context.Context, want powerState) error {
	reached := func() (bool, error) {
		state, err := b.read(ctx, gate.StepHoldOff)
		return state == want, err
	}
	command := func() error {
		return b.do(ctx, gate.StepHoldOff, func(s session) error { return s.switchPower(ctx, want) })
	}
	return providers.Reach(ctx, reached, command)
}

// PressPowerButton asks the OS to shut down.
func (b *BMC) PressPowerButton(ctx context.Context) error {
	return b.do(ctx, gate.StepHoldOff, func(s session) error { return s.pressButton(ctx) })
}

// BootOnce sets the next boot.
func (b *BMC) BootOnce(ctx context.Context, device providers.BootDevice) error {
	if device != providers.BootPXE && device != providers.BootDisk {
		return providers.Permanent(fmt.Errorf("BMC of %s: %s:// can netboot only by PXE", b.Machine.GetMachineId(), b.Endpoint.Scheme))
	}
	return b.do(ctx, gate.StepHoldOff, func(s session) error { return s.bootOnce(ctx, device) })
}
