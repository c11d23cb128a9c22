// Package lifecycle holds the rules for machines, plans and runs, as pure functions on their messages.
package lifecycle

import (
	"maps"
	"slices"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/providers"
)

// EffectiveState is the one state to show for a machine.
func EffectiveState(status *v1.MachineStatus) v1.MachineStatus_Phase {
	phase := status.GetPhase()
	inCluster := Holds(status, providers.InCustomerCluster)
	switch {
	case status.GetActiveRunId() != "":
		return v1.MachineStatus_PROVISIONING
	case phase == v1.MachineStatus_RMA, phase == v1.MachineStatus_RETIRED, phase == v1.MachineStatus_MAINTENANCE:
		return phase
	case phase == v1.MachineStatus_READY && !serves(status):
		return phase
	case inCluster:
		// Even if it does not serve: someone else has cordoned it, and it may still have its pods.
		return v1.MachineStatus_IN_SERVICE
	case phase == v1.MachineStatus_FACTORY_READY:
		return phase
	default:
		return v1.MachineStatus_READY
	}
}

// serves reports whether a machine is a schedulable node, which runs the OS that made it one.
func serves(status *v1.MachineStatus) bool {
	overwritten := Condition(status, providers.Provisioned).GetReason() == ReasonDiskOverwritten
	schedulable := Holds(status, providers.InCustomerCluster) && !Holds(status, providers.Drained)
	return schedulable && !overwritten && !status.GetSwitchedOff()
}

// SetPhase applies an operator's intent.
func SetPhase(machine *v1.Machine, phase v1.MachineStatus_Phase) error {
	if phase != v1.MachineStatus_READY && phase != v1.MachineStatus_MAINTENANCE && phase != v1.MachineStatus_RETIRED {
		return fault.Invalid("phase", "must be READY, MAINTENANCE or RETIRED")
	}
	if err := checkIdle(machine); err != nil {
		return err
	}
	if machine.GetStatus().GetPhase() == v1.MachineStatus_MAINTENANCE && phase != v1.MachineStatus_MAINTENANCE {
		machine.Status.LeftMaintenance = machine.GetStatus().GetLastRunId() != ""
	}
	machine.Status.Phase = phase
	return nil
}

func checkIdle(machine *v1.Machine) error {
	if run := machine.GetStatus().GetActiveRunId(); run != "" {
		return fault.FailedPrecondition.Errorf("machine %s has the active run %s; wait for it or cancel it", machine.GetMachineId(), run)
	}
	return nil
}

// MergeKept returns a Node's labels and taints, with those of an earlier one that it lacks. earlier may be nil.
func MergeKept(earlier, current *v1.KeptNode) *v1.KeptNode {
	kept := &v1.KeptNode{ClusterId: current.GetClusterId(), Labels: map[string]string{}, Taints: slices.Clone(current.GetTaints())}
	maps.Copy(kept.Labels, earlier.GetLabels())
	maps.Copy(kept.Labels, current.GetLabels())
	for _, old := range earlier.GetTaints() {
		same := func(taint *v1.Taint) bool {
			return taint.GetKey() == old.GetKey() && taint.GetEffect() == old.GetEffect()
		}
		if !slices.ContainsFunc(kept.GetTaints(), same) {
			kept.Taints = append(kept.Taints, old)
		}
	}
	return kept
}

// ReasonDiskOverwritten is why Provisioned is false from the first write of a repave or an erase.
const ReasonDiskOverwritten = "DiskOverwritten"

// LoseOS records that the machine's OS is being overwritten.
func LoseOS(status *v1.MachineStatus, now time.Time) {
	status.Os = nil
	SetCondition(status, &v1.Condition{Type: providers.Provisioned, Reason: ReasonDiskOverwritten}, now)
}

// Printable makes text from a machine or a driver fit to store: valid UTF-8, with no NUL, and bounded.
func Printable(text string) string {
	const limit = 4096
	if len(text) > limit {
		text = text[:limit] + "..."
	}
	return strings.ToValidUTF8(strings.ReplaceAll(text, "\x00", ""), "\uFFFD")
}
