package redfish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/metalrun/metalrun/internal/loop"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
)

type override struct {
	Target  providers.BootDevice `json:"BootSourceOverrideTarget,omitempty"`
	Enabled string               `json:"BootSourceOverrideEnabled,omitempty"`
	Mode    string               `json:"BootSourceOverrideMode,omitempty"`
}

// BootOnce makes the next boot go to a device. "Continuous" is never used: not every BMC has it, and a
// machine would be left netbooting. The boot mode is kept unless the machine's spec names one.
func (b *BMC) BootOnce(ctx context.Context, device providers.BootDevice) error {
	return b.do(ctx, gate.StepHoldOff, func(s session) error {
		sys, err := s.system()
		if err != nil {
			return err
		}
		// A BMC that knows UsbCd mostly means its virtual drive by that, and a built-in one by Cd.
		if device == providers.BootCD && slices.Contains(sys.Boot.Targets, "UsbCd") {
			device = providers.BootDevice(cmp.Or(b.Endpoint.Options.Get("cd"), "UsbCd"))
		}
		want := override{Target: device, Enabled: "Once"}
		mode := map[string]string{"uefi": "UEFI", "bios": "Legacy"}[b.Machine.GetSpec().GetBootMode()]
		if sys.Boot.Mode != "" && mode != sys.Boot.Mode {
			want.Mode = mode
		}
		// Some BMCs take the override only on their settings object, and others have one that refuses it.
		paths := []string{s.systemPath}
		if settings := sys.Settings.SettingsObject.Path; settings != "" {
			if pending, _, err := get[system](s, settings); err == nil && pending.Boot.Target != "" {
				paths = []string{settings, s.systemPath}
			}
		}

		// Vendors differ on which fields they need together, and on which they refuse when unchanged.
		withMode := override{device, "Once", cmp.Or(want.Mode, sys.Boot.Mode)}
		var refusal error
		certain := true
		for _, path := range paths {
			for _, body := range slices.Compact([]override{want, withMode, {Target: device, Mode: want.Mode}}) {
				err := patch(s, path, struct{ Boot override }{body})
				if err == nil {
					err = s.readBack(ctx, path, withMode)
				}
				if !isRefusal(err) && !errors.Is(err, providers.ErrOverrideIgnored) {
					return err
				}
				refusal = cmp.Or(refusal, err)
				certain = certain && isCertain(err)
			}
		}
		refusal = fmt.Errorf("boot from %s: %w", device, refusal)
		// In POST a BMC may say anything, so a refusal is taken at its word only if the list agrees or the power is off.
		unlisted := len(sys.Boot.Targets) > 0 && !slices.Contains(sys.Boot.Targets, string(device))
		if unlisted || (certain && sys.PowerState == "Off") {
			return providers.Permanent(refusal)
		}
		return refusal
	})
}

func (s session) readBack(ctx context.Context, path string, want override) error {
	var got system
	kept, err := loop.Poll(ctx, time.Second, func() (_ bool, err error) {
		got, _, err = get[system](s, path)
		return got.Boot.Target == want.Target && got.Boot.Enabled == want.Enabled && cmp.Or(got.Boot.Mode, want.Mode) == want.Mode, err
	})
	if kept || err != nil {
		return err
	}
	return fmt.Errorf("%w: it reads %s, %s, %s; check the BMC's firmware and pending jobs", providers.ErrOverrideIgnored, got.Boot.Target, got.Boot.Enabled, got.Boot.Mode)
}
