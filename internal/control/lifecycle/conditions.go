package lifecycle

import (
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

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
	c.Status = observed.GetStatus()
	c.Reason = observed.GetReason()
	c.Message = Printable(observed.GetMessage())
	return true
}

// DropConditions removes the conditions of some types.
func DropConditions(status *v1.MachineStatus, types ...string) {
	status.Conditions = slices.DeleteFunc(status.Conditions, func(c *v1.Condition) bool {
		return slices.Contains(types, c.GetType())
	})
}

// Observe records a probe's findings and the conditions that follow from them, and reports whether
// anything changed.
func Observe(status *v1.MachineStatus, probed []*v1.Condition, now time.Time) bool {
	changed := false
	record := func(c *v1.Condition) {
		if SetCondition(status, c, now) {
			changed = true
		}
	}
	attention := &v1.Condition{Type: providers.NeedsIntervention, Reason: "NoFault"}
	for _, c := range probed {
		record(c)
		if needsPerson(c) {
			attention.Status = true
			attention.Reason = c.GetReason()
			attention.Message = c.GetMessage()
		}
	}
	// A probe clears only what a probe raised. A failed run stands until one succeeds.
	current := Condition(status, providers.NeedsIntervention)
	newlyRaised := !current.GetStatus() && attention.GetStatus()
	if current == nil || needsPerson(current) || newlyRaised {
		record(attention)
	}
	if Condition(status, providers.Provisioned) == nil {
		record(&v1.Condition{Type: providers.Provisioned, Reason: "NeverInstalled"})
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
	joined := &v1.Condition{Type: providers.InCustomerCluster, Reason: "NotJoined"}
	drained := &v1.Condition{Type: providers.Drained, Reason: "NotJoined"}
	if isNode {
		joined.Status = true
		joined.Reason = "Joined"
		drained.Reason = "Schedulable"
	}
	if isNode && cordoned {
		drained.Status = true
		drained.Reason = "Cordoned"
	}
	return []*v1.Condition{joined, drained}
}
