package lifecycle

import (
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// The actions of a SwitchPower step.
const (
	SwitchOn    = "on"
	SwitchOff   = "off"
	SwitchCycle = "cycle"
)

// PowerAction is the action of a step in lower case, or "" for another kind of step.
func PowerAction(step *v1.Step) string { return strings.ToLower(step.GetPower().GetAction()) }

// StartsMachine reports whether a step starts the machine into whatever it boots by itself, or was told to netboot.
func StartsMachine(step *v1.Step) bool {
	return step.GetReboot() != nil || PowerAction(step) == SwitchOn || PowerAction(step) == SwitchCycle
}

// InstallerInspection stands for a run type in the id of the plan that inspects from inside.
const InstallerInspection = "inspect-installer"

// UndrainedPlanID is the id of the built-in plan for a run type that leaves the cluster alone.
func UndrainedPlanID(runType string) string { return DefaultPlanID(runType + "-undrained") }

// powerPlans returns the built-in plans for switching the power and for inspecting.
func powerPlans(drain, verify *v1.Step) []*v1.Plan {
	power := func(action string) *v1.Step {
		return &v1.Step{Name: "power-" + action, Kind: &v1.Step_Power{Power: &v1.SwitchPower{Action: action}}}
	}
	inspect := func(mode string) *v1.Step {
		return &v1.Step{Name: "inspect", Kind: &v1.Step_Inspect{Inspect: &v1.Inspect{Mode: mode}}}
	}
	plan := func(id, name string, steps ...*v1.Step) *v1.Plan {
		return &v1.Plan{PlanId: id, DisplayName: name, Steps: steps}
	}
	on, off, cycle := power(SwitchOn), power(SwitchOff), power(SwitchCycle)
	// Here it waits out the whole boot.
	verify = proto.CloneOf(verify)
	verify.TimeoutSeconds = proto.Int32(30 * 60)

	return []*v1.Plan{
		plan(DefaultPlanID(PowerOn), "Power on, and let workloads back on", on, verify),
		plan(DefaultPlanID(PowerOff), "Drain and power off", drain, off),
		plan(DefaultPlanID(PowerCycle), "Drain, power off and on, and let workloads back on", drain, cycle, verify),
		plan(DefaultPlanID(Inspect), "Ask the BMC for the hardware", inspect("bmc")),
		plan(DefaultPlanID(InstallerInspection), "Drain, list the hardware from the installer, and restart",
			drain, inspect("installer"), cycle, verify),
		plan(UndrainedPlanID(PowerOn), "Power on", on),
		plan(UndrainedPlanID(PowerOff), "Power off", off),
		plan(UndrainedPlanID(PowerCycle), "Power off and on", cycle),
		plan(UndrainedPlanID(InstallerInspection), "List the hardware from the installer, and restart", inspect("installer"), cycle),
	}
}

// notePower records what a step has done with the power.
func notePower(status *v1.MachineStatus, result StepResult, now time.Time) {
	if result.Power == v1.MachineStatus_POWER_STATE_UNSPECIFIED {
		return
	}
	status.PowerState = result.Power
	off := result.Power == v1.MachineStatus_OFF
	// An RMA has its phase to say that. Set READY again, a machine that is still off should be noticed.
	status.SwitchedOff = off && result.RMA == nil
	if result.Restarted || off {
		status.InInstaller = false
	}
	// Until a probe hears from its OS, a rollout must count it as down.
	if Holds(status, providers.Reachable) && (result.Booting || status.GetSwitchedOff()) {
		SetCondition(status, &v1.Condition{Type: providers.Reachable, Reason: "PowerSwitched"}, now)
	}
}

// AfterAttempt forgets that the machine is in the installer, if an attempt at a step may have restarted it.
func AfterAttempt(status *v1.MachineStatus, step *v1.Step) {
	if step.GetReboot() != nil || PowerAction(step) == SwitchCycle {
		status.InInstaller = false
	}
}

// ObservePower records the power state that a probe has read, after its conditions. It reports whether that was news.
func ObservePower(status *v1.MachineStatus, state v1.MachineStatus_PowerState) bool {
	switchedOff := status.GetSwitchedOff() && state != v1.MachineStatus_ON
	// The installer has no sshd.
	inInstaller := status.GetInInstaller() && state != v1.MachineStatus_OFF && !Holds(status, providers.Reachable)
	changed := state != status.GetPowerState() || switchedOff != status.GetSwitchedOff() || inInstaller != status.GetInInstaller()
	status.PowerState = state
	status.SwitchedOff = switchedOff
	status.InInstaller = inInstaller
	return changed
}
