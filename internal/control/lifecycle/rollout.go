package lifecycle

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/providers"
)

// Down reports whether a machine counts against the budget of a rollout: it has a run, is set aside or
// cordoned, or does not answer.
func Down(status *v1.MachineStatus) bool {
	switch status.GetPhase() {
	case v1.MachineStatus_RETIRED:
		return false
	case v1.MachineStatus_PROVISIONING, v1.MachineStatus_MAINTENANCE, v1.MachineStatus_RMA:
		return true
	}
	cordoned := Holds(status, providers.InCustomerCluster) && Holds(status, providers.Drained)
	return Unreachable(status) || status.GetSwitchedOff() || cordoned
}

// Unreachable reports whether a probe has found the machine's OS silent.
func Unreachable(status *v1.MachineStatus) bool {
	return Condition(status, providers.Reachable) != nil && !Holds(status, providers.Reachable)
}

// NewRollout returns the rollout that a request makes for the machines of a preview.
func NewRollout(req *v1.StartRolloutRequest, plan *v1.Plan, preview *v1.RolloutPreview) (*v1.Rollout, error) {
	members := preview.GetMachines()
	if len(members) == 0 {
		return nil, fault.FailedPrecondition.Errorf("no machine that is not retired matches the filter %.200q", req.GetFilter())
	}
	if label := req.GetGroupByLabel(); label != "" && members[len(members)-1].GetGroup() == "" {
		return nil, fault.Invalid("group_by_label", "none of the machines has the label %q", label)
	}
	total := int32(len(members))
	byPercent := total * req.GetMaxUnavailablePercent() / 100
	rollout := &v1.Rollout{
		RequestId:         req.GetRequestId(),
		Filter:            req.GetFilter(),
		Type:              req.GetType(),
		PlanId:            plan.GetPlanId(),
		Image:             req.GetImage(),
		MaxUnavailable:    max(req.GetMaxUnavailable(), byPercent, 1),
		MaxFailures:       req.GetMaxFailures(),
		GroupByLabel:      req.GetGroupByLabel(),
		CurrentGroup:      members[0].GetGroup(),
		Phase:             v1.Rollout_RUNNING,
		Total:             total,
		Waiting:           total,
		AllowControlPlane: req.GetAllowControlPlane(),
		Force:             req.GetForce(),
		Fast:              req.GetFast(),
	}
	if down := preview.GetUnavailable(); down >= rollout.GetMaxUnavailable() && down < total {
		rollout.Message = fmt.Sprintf(
			"%d of its machines are already down, and max_unavailable is %d: the others wait until fewer are",
			down, rollout.GetMaxUnavailable())
	}
	return rollout, nil
}

// Steer applies an operator's wish for a rollout to be RUNNING, PAUSED or CANCELED.
func Steer(rollout *v1.Rollout, phase v1.Rollout_Phase) error {
	switch current := rollout.GetPhase(); current {
	case phase:
		return nil
	case v1.Rollout_RUNNING, v1.Rollout_PAUSED:
		rollout.Phase = phase
		rollout.Message = ""
		return nil
	default:
		return fault.FailedPrecondition.Errorf("rollout %s has already ended as %s", rollout.GetRolloutId(), current)
	}
}

// Move counts one of a rollout's machines in another state.
func Move(rollout *v1.Rollout, from, to v1.RolloutMachine_State) {
	counts := map[v1.RolloutMachine_State]*int32{
		v1.RolloutMachine_WAITING:   &rollout.Waiting,
		v1.RolloutMachine_RUNNING:   &rollout.Running,
		v1.RolloutMachine_SUCCEEDED: &rollout.Succeeded,
		v1.RolloutMachine_FAILED:    &rollout.Failed,
		v1.RolloutMachine_SKIPPED:   &rollout.Skipped,
	}
	*counts[from]--
	*counts[to]++
}

// TakesMore reports whether a rollout may start runs.
func TakesMore(rollout *v1.Rollout) bool {
	return rollout.GetPhase() == v1.Rollout_RUNNING && rollout.GetWaiting() > 0 && rollout.GetFailed() <= rollout.GetMaxFailures()
}

// WhySkip says why a rollout leaves a machine alone, or returns "". handOvers is the machine's count when
// the rollout began.
func WhySkip(rollout *v1.Rollout, machine *v1.Machine, handOvers int32) string {
	if machine.GetStatus().GetHandOvers() != handOvers {
		return "it is no longer this customer's: it was handed over after the rollout began"
	}
	phase := machine.GetStatus().GetPhase()
	takesRMA := rollout.GetType() == RMA && rollout.GetCustomerId() == ""
	if phase == v1.MachineStatus_RETIRED || (phase == v1.MachineStatus_RMA && !takesRMA) {
		return "its phase is " + phase.String()
	}
	return ""
}

// RequestOf is what a rollout asks for one of its machines.
func RequestOf(rollout *v1.Rollout, machineID string) *v1.StartRunRequest {
	return &v1.StartRunRequest{
		RequestId:         rollout.GetRolloutId(),
		MachineId:         machineID,
		Type:              rollout.GetType(),
		Image:             rollout.GetImage(),
		AllowControlPlane: rollout.GetAllowControlPlane(),
		Force:             rollout.GetForce(),
		Fast:              rollout.GetFast(),
	}
}

// GroupName is a label's value, cut to what an index can hold.
func GroupName(value string) string {
	if len(value) <= 1024 {
		return value
	}
	return fmt.Sprintf("%.200s~%.8x", value, sha256.Sum256([]byte(value)))
}

// HeldUp says why a rollout with nothing under way can start nothing.
func HeldUp(rollout *v1.Rollout, down, busy []string) string {
	budgetLeft := len(down) < int(rollout.GetMaxUnavailable())
	if len(busy) > 0 && (budgetLeft || len(down) == len(busy)) {
		return "waiting for other runs to end on " + listFirstFew(busy)
	}
	return fmt.Sprintf(
		"blocked: max_unavailable is %d, and %d of its machines are down (%s); mend them and set them READY, or retire them",
		rollout.GetMaxUnavailable(), len(down), listFirstFew(down))
}

func listFirstFew(ids []string) string {
	const few = 5
	if len(ids) > few {
		return fmt.Sprintf("%s and %d more", strings.Join(ids[:few], ", "), len(ids)-few)
	}
	return strings.Join(ids, ", ")
}

// SettleRollout ends a rollout that has nothing under way and will start no more.
func SettleRollout(rollout *v1.Rollout, now time.Time) {
	canceled := rollout.GetPhase() == v1.Rollout_CANCELED
	tooMany := rollout.GetFailed() > rollout.GetMaxFailures()
	if tooMany && !canceled {
		rollout.Message = fmt.Sprintf("stopped: %d runs failed, and max_failures is %d", rollout.GetFailed(), rollout.GetMaxFailures())
	}
	switch {
	case rollout.GetRunning() > 0 || rollout.GetFinishedAt() != nil:
		return
	case canceled: // it keeps its phase
	case tooMany:
		rollout.Phase = v1.Rollout_FAILED
	case rollout.GetWaiting() == 0:
		rollout.Phase = v1.Rollout_SUCCEEDED
		rollout.Message = ""
	default:
		return
	}
	rollout.FinishedAt = timestamppb.New(now)
}
