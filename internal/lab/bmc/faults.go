package bmc

import (
	"errors"
	"time"

	"github.com/metalrun/metalrun/providers/bmcfault"
)

// Button is a Power whose OS can be asked to shut down.
type Button interface{ PressButton() }

// The refusals that both protocols give, each in its own words.
var (
	errNotNow      = errors.New("not so soon after the power went off")
	errInPOST      = errors.New("not while the power is on")
	errUnsupported = errors.New("not supported")
)

// Inflict replaces the BMC's faults.
func (b *BMC) Inflict(faults bmcfault.Set) {
	b.noticePower()
	b.mu.Lock()
	defer b.mu.Unlock()
	b.faults = faults
}

// GoSilent has the BMC answer nothing for a time from now.
func (b *BMC) GoSilent(duration time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if until := time.Now().Add(duration); until.After(b.silentUntil) {
		b.silentUntil = until
	}
}

// noticePower starts the faults that follow a change of power, whoever has made it.
func (b *BMC) noticePower() (on bool) {
	b.noticing.Lock()
	defer b.noticing.Unlock()
	on = b.Power.IsOn() // it may wait for a boot, which takes mu
	b.mu.Lock()
	defer b.mu.Unlock()
	if on == b.wasOn {
		return on
	}
	now := time.Now()
	b.wasOn = on
	if until := now.Add(b.faults.SilentAfterPowerChange); until.After(b.silentUntil) {
		b.silentUntil = until
	}
	b.errorsUntil = b.silentUntil.Add(b.faults.ErrorsAfterPowerChange)
	b.refusesOnUntil = now.Add(b.faults.RefusesOnAfterOff)
	return on
}

// activeFaults is how the BMC treats a request now.
type activeFaults struct {
	bmcfault.Set
	silentFor time.Duration
	failing   bool
	refusesOn bool
}

func (b *BMC) activeFaults() activeFaults {
	b.noticePower()
	b.mu.Lock()
	defer b.mu.Unlock()
	return activeFaults{
		Set:       b.faults,
		silentFor: time.Until(b.silentUntil),
		failing:   time.Until(b.errorsUntil) > 0,
		refusesOn: time.Until(b.refusesOnUntil) > 0,
	}
}

func (b *BMC) switchPower(on bool) error {
	now := b.activeFaults()
	if on && now.refusesOn && !b.Power.IsOn() {
		return errNotNow
	}
	act := func() error {
		defer b.noticePower()
		if on {
			return b.Power.PowerOn()
		}
		b.Power.PowerOff()
		return nil
	}
	if now.SwitchesPowerAfter > 0 {
		time.AfterFunc(now.SwitchesPowerAfter, func() { _ = act() }) // the state shows a failure
		return nil
	}
	return act()
}

func (b *BMC) hasButton() bool {
	_, ok := b.Power.(Button)
	return ok && !b.activeFaults().LacksPowerButton
}

func (b *BMC) pressButton() error {
	if !b.hasButton() {
		return errUnsupported
	}
	button, _ := b.Power.(Button)
	button.PressButton()
	return nil
}

// checkOverride says why the BMC would not take a boot override now.
func (b *BMC) checkOverride(target string) error {
	now := b.activeFaults()
	switch {
	case now.RefusesOverrideWhileOn && b.Power.IsOn():
		return errInPOST
	case now.RefusesDiskOverride && target == "Hdd":
		return errUnsupported
	}
	return nil
}

// setOverride is called with mu held.
func (b *BMC) setOverride(next override) {
	b.override = next
	b.overrideAt = time.Now()
	b.version++
}
