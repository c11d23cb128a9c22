package redfish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
)

type override struct {
	Target  providers.BootDevice `json:"BootSourceOverrideTarget,omitempty"`
	Enabled string               `json:"BootSourceOverrideEnabled,omitempty"`
	Mode    string               `json:"BootSourceOverrideMode,omitempty"`
}

// noDevice is the target that overrides nothing.
const noDevice providers.BootDevice = "None"

func (o override) isSet() bool {
	return o.Target != "" && o.Target != noDevice && o.Enabled != "Disabled"
}

// meets reports whether an override that was read back does what was asked.
func (o override) meets(want override) bool {
	if o.Mode != "" && o.Mode != want.Mode {
		return false
	}
	if !want.isSet() {
		return !o.isSet()
	}
	return o.Target == want.Target && o.Enabled == want.Enabled
}

// BootOnce makes the next boot go to a device. "Continuous" is never used: not every BMC has it, and a
// machine would be left netbooting. The boot mode is kept unless the machine's spec names one.
func (b *BMC) BootOnce(ctx context.Context, device providers.BootDevice) error {
	return b.do(ctx, gate.StepHoldOff, func(s session) error {
		sys, err := s.system()
		if err != nil {
			return err
		}
		dell, err := s.idrac(sys)
		if err != nil {
			return err
		}
		if device == providers.BootCD {
			return s.bootVirtualCD(sys, dell)
		}
		if err := s.cancelDellCD(sys, dell); err != nil {
			return err
		}
		return s.setOverride(sys, device, "Once")
	})
}

func (s session) bootVirtualCD(sys system, dell idrac) error {
	named := providers.BootDevice(s.Endpoint.Options.Get("cd"))
	switch {
	case named != "":
		return s.setOverride(sys, named, "Once")
	case dell.hasOwnCall():
		return s.bootDellCD(sys, dell)
	case slices.Contains(sys.Boot.Targets, "UsbCd"):
		// A BMC that knows UsbCd mostly means its virtual drive by that, and a built-in one by Cd.
		return s.setOverride(sys, "UsbCd", "Once")
	}
	return s.setOverride(sys, providers.BootCD, "Once")
}

// The boot modes by our names, and by Redfish's.
var (
	redfishBootModes = map[string]string{"uefi": "UEFI", "bios": "Legacy"}
	ourBootModes     = map[string]string{"UEFI": "uefi", "Legacy": "bios"}
)

// newMode is the boot mode that the machine must change to, or "".
func (s session) newMode(sys system) string {
	mode := redfishBootModes[s.Machine.GetSpec().GetBootMode()]
	if sys.Boot.Mode == "" || mode == sys.Boot.Mode {
		return ""
	}
	return mode
}

func (s session) setOverride(sys system, device providers.BootDevice, enabled string) error {
	want := override{Target: device, Enabled: enabled, Mode: s.newMode(sys)}
	paths, err := s.overridePaths(sys)
	if err != nil {
		return err
	}

	// Vendors differ on which fields they need together, and on which they refuse when unchanged.
	withMode := override{device, enabled, cmp.Or(want.Mode, sys.Boot.Mode)}
	forms := slices.Compact([]override{want, withMode, {Target: device, Mode: want.Mode}})
	var refusals []error
	certain := true
	for _, path := range paths {
		for _, body := range forms {
			err := s.tryOverride(path, body, withMode)
			if !isRefusal(err) && !errors.Is(err, providers.ErrOverrideIgnored) {
				return err
			}
			refusals = append(refusals, err)
			certain = certain && isCertain(err)
		}
	}
	refusal := fmt.Errorf("boot from %s: %w", device, refusals[0])
	// In POST a BMC may say anything, so a refusal is taken at its word only if the list agrees or the power is off.
	unlisted := len(sys.Boot.Targets) > 0 && !slices.Contains(sys.Boot.Targets, string(device))
	if unlisted || (certain && sys.PowerState == "Off") {
		return providers.Permanent(refusal)
	}
	return refusal
}

// overridePaths lists where to try the override. Some BMCs take it only on their settings object, and others
// have one that refuses it.
func (s session) overridePaths(sys system) ([]string, error) {
	settings := sys.Settings.SettingsObject.Path
	if settings == "" {
		return []string{s.systemPath}, nil
	}
	pending, _, err := get[system](s, settings)
	if s.gotNoAnswer(err) {
		return nil, err
	}
	if pending.Boot.Target == "" {
		return []string{s.systemPath}, nil
	}
	return []string{settings, s.systemPath}, nil
}

// tryOverride sends one form of an override, and reads it back.
func (s session) tryOverride(path string, body, want override) error {
	if err := patch(s, path, struct{ Boot override }{body}); err != nil {
		return err
	}
	var got system
	kept, err := loop.Poll(s.ctx, time.Second, func() (_ bool, err error) {
		got, _, err = get[system](s, path)
		return got.Boot.meets(want), err
	})
	if err != nil {
		return err
	}
	if kept {
		return nil
	}
	return fmt.Errorf("%w: it reads %s, %s, %s; check the BMC's firmware and pending jobs",
		providers.ErrOverrideIgnored, got.Boot.Target, got.Boot.Enabled, got.Boot.Mode)
}
