package redfish

import (
	"context"
	"slices"

	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
)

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
		var sys system
		return providers.Reach(ctx, func() (_ bool, err error) {
			sys, err = s.system()
			return sys.PowerState == want, err
		}, func() error {
			return s.sent(s.Post(sys.Actions.Reset.Target, struct{ ResetType string }{s.offered(sys, resetTypes)}))
		})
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
