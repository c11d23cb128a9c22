package lifecycle

import (
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/providers"
)

// StepResult is what a step that succeeded has done or learned.
type StepResult struct {
	Message    string
	Conditions []*v1.Condition
	// Hardware and OS replace the machine's, unless they are nil.
	Hardware *v1.Hardware
	OS       *v1.InstalledOs
	// RMA and ClusterID replace the machine's, unless they are nil.
	RMA       *v1.RmaRecord
	ClusterID *string
	// SSHEndpoint, if set, is where the step has moved the machine's sshd.
	SSHEndpoint string
	// ErasedAll means that every disk was erased, and Joined that the new Node has what the old one had.
	ErasedAll, Joined bool
	// Power, unless it is unspecified, is how the step has left the machine.
	Power v1.MachineStatus_PowerState
	// Restarted means that the step has started it into its own OS, and Booting that it has not waited for that.
	Restarted, Booting bool
}

// Active reports whether a run has yet to end.
func Active(run *v1.Run) bool {
	return run.GetPhase() == v1.Run_PENDING || run.GetPhase() == v1.Run_RUNNING
}

// NextStep is the index of the first step that has not succeeded.
func NextStep(run *v1.Run) int {
	for i, step := range run.GetSteps() {
		if step.GetState() != v1.StepStatus_SUCCEEDED {
			return i
		}
	}
	return len(run.GetSteps())
}

// StartStep marks the next step as running. It reports false if it already was.
func StartStep(run *v1.Run, now time.Time) bool {
	step := run.Steps[NextStep(run)]
	if step.GetState() == v1.StepStatus_RUNNING {
		return false
	}
	if run.GetPhase() == v1.Run_PENDING {
		run.Phase = v1.Run_RUNNING
		run.StartedAt = monotonicTime(run, now)
	}
	step.State = v1.StepStatus_RUNNING
	step.StartedAt = monotonicTime(run, now)
	run.CurrentStep = step.GetName()
	return true
}

// BeforeStep forgets that a machine was erased, if a step may put something on its disks.
func BeforeStep(status *v1.MachineStatus, step *v1.Step) {
	if step.GetRepave() != nil || StartsMachine(step) {
		status.Erased = false
	}
}

// RetryStep counts a failed attempt at the running step.
func RetryStep(run *v1.Run, cause string) {
	step := run.Steps[NextStep(run)]
	step.RetryCount++
	step.Message = Printable(fmt.Sprintf("attempt %d failed: %s", step.GetRetryCount(), cause))
}

// FinishStep marks the running step as done, and with the last step the run.
func FinishStep(run *v1.Run, machine *v1.Machine, result StepResult, now time.Time) {
	endStep(run, v1.StepStatus_SUCCEEDED, result.Message, now)
	status := machine.GetStatus()
	noteResult(status, result, now)
	if NextStep(run) < len(run.GetSteps()) {
		return
	}
	run.CurrentStep = ""
	SetCondition(status, &v1.Condition{Type: providers.NeedsIntervention, Reason: "RunSucceeded"}, now)
	endRun(run, machine, v1.Run_SUCCEEDED, phaseAfterSuccess(run, status), now)
}

// noteResult records in a machine's status what a step has done or learned.
func noteResult(status *v1.MachineStatus, result StepResult, now time.Time) {
	if result.Hardware != nil {
		status.Hardware = result.Hardware
	}
	if result.OS != nil {
		status.Os = result.OS
		status.Os.InstalledAt = timestamppb.New(now)
	}
	if result.RMA != nil {
		status.Rma = result.RMA
	}
	if result.ClusterID != nil {
		status.ClusterId = *result.ClusterID
	}
	if result.ErasedAll {
		status.Erased = true
		DropConditions(status, providers.NotErased)
	}
	if result.Joined || result.RMA != nil {
		status.KeptNode = nil
	}
	notePower(status, result, now)
	for _, c := range result.Conditions {
		SetCondition(status, c, now)
	}
}

func phaseAfterSuccess(run *v1.Run, status *v1.MachineStatus) v1.MachineStatus_Phase {
	before := run.GetMachinePhaseBefore()
	// Switching the power, or looking, neither readies a machine nor mends it.
	minor := slices.Contains([]string{PowerOn, PowerOff, PowerCycle, Inspect}, run.GetType())
	switch {
	case run.GetType() == RMA:
		return v1.MachineStatus_RMA
	case StaysInMaintenance(run):
		return v1.MachineStatus_MAINTENANCE
	case minor && before == v1.MachineStatus_RMA:
		return before
	case serves(status):
		return v1.MachineStatus_IN_SERVICE
	case minor && before == v1.MachineStatus_FACTORY_READY:
		return before
	default:
		return v1.MachineStatus_READY
	}
}

// StaysInMaintenance reports whether a run is work on a machine that was set aside, and stays so.
func StaysInMaintenance(run *v1.Run) bool {
	return run.GetMachinePhaseBefore() == v1.MachineStatus_MAINTENANCE && run.GetType() != Repave && run.GetType() != RMA
}

// Fail ends a run at its running step.
func Fail(run *v1.Run, machine *v1.Machine, cause string, now time.Time) {
	endStep(run, v1.StepStatus_FAILED, cause, now)
	SetCondition(machine.GetStatus(), &v1.Condition{
		Type:    providers.NeedsIntervention,
		Status:  true,
		Reason:  "RunFailed",
		Message: fmt.Sprintf("run %s failed at step %s: %s", run.GetRunId(), run.GetCurrentStep(), cause),
	}, now)
	endRun(run, machine, v1.Run_FAILED, v1.MachineStatus_MAINTENANCE, now)
}

// Cancel ends a run where it stands. It reports false if the run was already cancelled.
func Cancel(run *v1.Run, machine *v1.Machine, now time.Time) (bool, error) {
	if run.GetPhase() == v1.Run_CANCELED {
		return false, nil
	}
	if !Active(run) {
		return false, fault.FailedPrecondition.Errorf("run %s has already %s", run.GetRunId(), run.GetPhase())
	}
	if run.Steps[NextStep(run)].GetState() == v1.StepStatus_RUNNING {
		endStep(run, v1.StepStatus_FAILED, "cancelled: the run was CANCELED during this step", now)
	}
	endRun(run, machine, v1.Run_CANCELED, v1.MachineStatus_MAINTENANCE, now)
	return true, nil
}

func endStep(run *v1.Run, state v1.StepStatus_State, message string, now time.Time) {
	step := run.Steps[NextStep(run)]
	step.State = state
	step.Message = Printable(message)
	step.FinishedAt = monotonicTime(run, now)
}

func endRun(run *v1.Run, machine *v1.Machine, phase v1.Run_Phase, machinePhase v1.MachineStatus_Phase, now time.Time) {
	run.Phase = phase
	run.FinishedAt = monotonicTime(run, now)
	machine.Status.Phase = machinePhase
	machine.Status.ActiveRunId = ""
}

// monotonicTime is now, but no earlier than any time in the run: a failover can set the clock back.
func monotonicTime(run *v1.Run, now time.Time) *timestamppb.Timestamp {
	notBefore := func(t *timestamppb.Timestamp) {
		if t != nil && t.AsTime().After(now) {
			now = t.AsTime()
		}
	}
	notBefore(run.GetCreatedAt())
	notBefore(run.GetStartedAt())
	for _, step := range run.GetSteps() {
		notBefore(step.GetStartedAt())
		notBefore(step.GetFinishedAt())
	}
	return timestamppb.New(now)
}
