// Package bmcfault names the ways in which real BMCs make trouble. The lab's BMC has each as a setting, and the
// providers' conformance suite tries each.
package bmcfault

import "time"

// Set is the faults of one BMC. The zero value has none.
type Set struct {
	// SilentAfterPowerChange has it lose its link, as one on a shared NIC does. The reply to the command is lost too.
	SilentAfterPowerChange time.Duration
	// ErrorsAfterPowerChange has it answer everything with a server error, or over IPMI that it is busy.
	ErrorsAfterPowerChange time.Duration
	// RefusesOnAfterOff has it refuse to power on a machine that has just gone off, as iDRAC 10 does.
	RefusesOnAfterOff time.Duration
	// RepliesAfter delays each reply.
	RepliesAfter time.Duration
	// SwitchesPowerAfter has it accept a power command, and act on it later.
	SwitchesPowerAfter time.Duration
	// ForgetsOverrideAfter has a boot override lapse unless the machine is started in time, as IPMI's does.
	ForgetsOverrideAfter time.Duration
	// RefusesOverrideWhileOn has it take a boot override only with the power off, as an iLO in POST does.
	RefusesOverrideWhileOn bool
	// RefusesDiskOverride has it take every boot override but the disk.
	RefusesDiskOverride bool
	// LacksPowerButton leaves it no way to ask the OS to shut down.
	LacksPowerButton bool
}
