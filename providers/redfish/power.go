package redfish

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/metalrun/metalrun/providers/gate"
)

// powerTimeout is how long a machine may take to reach a power state.
const powerTimeout = 3 * time.Minute

// IsOn reads the power state. A machine that is coming on counts as on.
func (b *BMC) IsOn(ctx context.Context) (bool, error) {
	sys, err := b.read(ctx, gate.StepHoldOff)
	return sys.PowerState == "On" || sys.PowerState == "PoweringOn", err
}

// PowerOn returns once the machine reads as on.
func (b *BMC) PowerOn(ctx context.Context) error { return b.power(ctx, "On", "On", "ForceOn") }

// PowerOff cuts the power, and returns once the machine reads as off.
func (b *BMC) PowerOff(ctx context.Context) error { return b.power(ctx, "Off", "ForceOff") }

func (b *BMC) power(ctx context.Context, want string, resetTypes ...string) error {
	return b.do(ctx, gate.StepHoldOff, func(s session) error {
		sys, err := s.system()
		if err != nil || sys.PowerState == want {
			return err // asking for the state that it is in would be refused
		}
		body := struct{ ResetType string }{s.offered(sys, resetTypes)}
		resetErr := sent(s.Post(sys.Actions.Reset.Target, body))

		// The request may have worked although it was refused or its reply was lost, so it is never repeated.
		limit := powerTimeout
		if resetErr != nil {
			limit = 2 * time.Second
		}
		reached, err := poll(ctx, limit, func() (bool, error) {
			sys, err = s.system()
			return sys.PowerState == want, err
		})
		if reached {
			return nil
		}
		return cmp.Or(resetErr, err, fmt.Errorf("it accepted %s, and the power is still %s after %s", body.ResetType, sys.PowerState, limit))
	})
}

// offered picks the first reset type that the BMC lists. No list means unknown, and not none.
func (s session) offered(sys system, resetTypes []string) string {
	listed := sys.Actions.Reset.Types
	if path := sys.Actions.Reset.ActionInfo; len(listed) == 0 && path != "" && len(resetTypes) > 1 {
		info, _, _ := get[struct {
			Parameters []struct{ AllowableValues []string }
		}](s, path)
		for _, parameter := range info.Parameters {
			listed = append(listed, parameter.AllowableValues...)
		}
	}
	return resetTypes[max(0, slices.IndexFunc(resetTypes, func(t string) bool { return slices.Contains(listed, t) }))]
}
