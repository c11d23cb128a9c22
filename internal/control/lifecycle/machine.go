// Package lifecycle holds the rules for machines, plans and runs, as pure functions on their messages.
package lifecycle

import (
	"maps"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/providers"
)

// EffectiveState is the one state to show for a machine.
func EffectiveState(status *v1.MachineStatus) v1.MachineStatus_Phase {
	switch phase := status.GetPhase(); {
	case status.GetActiveRunId() != "":
		return v1.MachineStatus_PROVISIONING
	case phase == v1.MachineStatus_RMA, phase == v1.MachineStatus_RETIRED, phase == v1.MachineStatus_MAINTENANCE:
		return phase
	case serves(status):
		return v1.MachineStatus_IN_SERVICE
	case Holds(status, providers.InCustomerCluster) && phase != v1.MachineStatus_READY:
		// Someone else has cordoned it, and it may still have its pods.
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

// Condition returns the condition of a type, or nil.
func Condition(status *v1.MachineStatus, conditionType string) *v1.Condition {
	for _, c := range status.GetConditions() {
		if c.GetType() == conditionType {
			return c
		}
	}
	return nil
}

// Holds reports whether a condition is present and true.
func Holds(status *v1.MachineStatus, conditionType string) bool {
	return Condition(status, conditionType).GetStatus()
}

// SetCondition records an observation, and reports whether it was news.
func SetCondition(status *v1.MachineStatus, observed *v1.Condition, now time.Time) bool {
	c := Condition(status, observed.GetType())
	switch {
	case c == nil:
		c = &v1.Condition{Type: observed.GetType(), LastTransition: timestamppb.New(now)}
		status.Conditions = append(status.Conditions, c)
		slices.SortFunc(status.Conditions, func(a, b *v1.Condition) int { return strings.Compare(a.GetType(), b.GetType()) })
	case c.GetStatus() != observed.GetStatus():
		c.LastTransition = timestamppb.New(now)
	case c.GetReason() == observed.GetReason() && c.GetMessage() == Printable(observed.GetMessage()):
		return false
	}
	c.Status, c.Reason, c.Message = observed.GetStatus(), observed.GetReason(), Printable(observed.GetMessage())
	return true
}

// DropConditions removes the conditions of some types.
func DropConditions(status *v1.MachineStatus, types ...string) {
	status.Conditions = slices.DeleteFunc(status.Conditions, func(c *v1.Condition) bool { return slices.Contains(types, c.GetType()) })
}

// Observe records a probe's findings and the conditions that follow from them, and reports whether
// anything changed.
func Observe(status *v1.MachineStatus, probed []*v1.Condition, now time.Time) bool {
	changed := false
	attention := &v1.Condition{Type: providers.NeedsIntervention, Reason: "NoFault"}
	for _, c := range probed {
		changed = SetCondition(status, c, now) || changed
		if needsPerson(c) {
			attention.Status, attention.Reason, attention.Message = true, c.GetReason(), c.GetMessage()
		}
	}
	// A probe clears only what a probe raised. A failed run stands until one succeeds.
	if c := Condition(status, providers.NeedsIntervention); c == nil || needsPerson(c) || (!c.GetStatus() && attention.GetStatus()) {
		changed = SetCondition(status, attention, now) || changed
	}
	if Condition(status, providers.Provisioned) == nil {
		changed = SetCondition(status, &v1.Condition{Type: providers.Provisioned, Reason: "NeverInstalled"}, now) || changed
	}
	return changed
}

func needsPerson(c *v1.Condition) bool {
	return c.GetReason() == providers.ReasonLoginRefused || c.GetReason() == providers.ReasonPinChanged
}

// SilenceMatters reports whether a false Reachable or BMCReachable is unexpected. A run restarts its machine,
// and one in RMA or retired is meant to be off. One that was switched off still has its BMC.
func SilenceMatters(status *v1.MachineStatus, reachable *v1.Condition) bool {
	if reachable.GetStatus() || (reachable.GetType() == providers.Reachable && status.GetSwitchedOff()) {
		return false
	}
	expected := []v1.MachineStatus_Phase{v1.MachineStatus_PROVISIONING, v1.MachineStatus_RMA, v1.MachineStatus_RETIRED}
	return !slices.Contains(expected, status.GetPhase())
}

// Membership returns the conditions of a machine that is or is not a node of its cluster.
func Membership(isNode, cordoned bool) []*v1.Condition {
	joined, drained := &v1.Condition{Type: providers.InCustomerCluster, Reason: "NotJoined"}, &v1.Condition{Type: providers.Drained, Reason: "NotJoined"}
	if isNode {
		joined.Status, joined.Reason, drained.Reason = true, "Joined", "Schedulable"
	}
	if isNode && cordoned {
		drained.Status, drained.Reason = true, "Cordoned"
	}
	return []*v1.Condition{joined, drained}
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
