package lifecycle

import (
	"cmp"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
)

// CheckReplay accepts a request that asks for the run which its request_id already made. What the
// request leaves out is taken from the run, so that a new default plan does not break a replay.
func CheckReplay(run *v1.Run, req *v1.StartRunRequest) error {
	asksMore := (req.GetAllowControlPlane() && !run.GetAllowControlPlane()) ||
		(req.GetForce() && !run.GetForce()) ||
		(req.GetFast() && !run.GetFast())
	if !agrees(run, req) || req.GetResumeRunId() != run.GetResumeRunId() || asksMore {
		return fault.AlreadyExists.Errorf(
			"request_id %q already started run %s, a %s with plan %s; use a new request_id for a different run",
			req.GetRequestId(), run.GetRunId(), run.GetType(), run.GetPlanId())
	}
	return nil
}

func agrees(run *v1.Run, req *v1.StartRunRequest) bool {
	return cmp.Or(req.GetType(), run.GetType()) == run.GetType() &&
		cmp.Or(req.GetPlanId(), run.GetPlanId()) == run.GetPlanId() &&
		cmp.Or(req.GetImage(), run.GetImage()) == run.GetImage()
}

// CheckStart says why a machine can take no run now.
func CheckStart(machine *v1.Machine, byTenant bool) error {
	phase := machine.GetStatus().GetPhase()
	switch {
	case phase == v1.MachineStatus_RETIRED:
		return fault.FailedPrecondition.Errorf("machine %s is RETIRED and takes no runs; set its phase to READY first", machine.GetMachineId())
	case phase == v1.MachineStatus_RMA && byTenant:
		// However it ended, the run would take the machine out of RMA.
		return fault.PermissionDenied.Errorf("machine %s is in RMA, where only the site's staff may start a run", machine.GetMachineId())
	}
	return checkIdle(machine)
}

// CheckResume says why a request cannot go on from an earlier run. Skipping steps is safe only if
// nothing has undone them: after a later run, the machine may be serving again.
func CheckResume(machine *v1.Machine, earlier *v1.Run, req *v1.StartRunRequest) error {
	id := earlier.GetRunId()
	status := machine.GetStatus()
	switch {
	case earlier.GetMachineId() != machine.GetMachineId():
		return fault.Invalid("resume_run_id", "run %s is not a run of machine %s", id, machine.GetMachineId())
	case !agrees(earlier, req):
		return fault.Invalid("resume_run_id", "run %s has another type, plan or image; leave those fields empty", id)
	case earlier.GetPhase() != v1.Run_FAILED && earlier.GetPhase() != v1.Run_CANCELED:
		return fault.FailedPrecondition.Errorf("run %s is %s; only a failed or cancelled run can be resumed", id, earlier.GetPhase())
	case status.GetLastRunId() != id:
		return fault.FailedPrecondition.Errorf("machine %s has had run %s since run %s; start a new run",
			machine.GetMachineId(), status.GetLastRunId(), id)
	case status.GetPhase() != v1.MachineStatus_MAINTENANCE || status.GetLeftMaintenance():
		return fault.FailedPrecondition.Errorf("machine %s has left MAINTENANCE since run %s; start a new run", machine.GetMachineId(), id)
	}
	return nil
}

// Start is what a new run is made from.
type Start struct {
	Request *v1.StartRunRequest
	Plan    *v1.Plan
	// Earlier is the run to resume, or nil.
	Earlier   *v1.Run
	RolloutID string
	Now       time.Time
}

// Run makes a pending run and gives it the machine.
func (s Start) Run(id string, machine *v1.Machine) *v1.Run {
	req, plan, earlier := s.Request, s.Plan, s.Earlier
	run := &v1.Run{
		RunId:              id,
		MachineId:          machine.GetMachineId(),
		RequestId:          req.GetRequestId(),
		Type:               cmp.Or(earlier.GetType(), req.GetType()),
		PlanId:             plan.GetPlanId(),
		Phase:              v1.Run_PENDING,
		CreatedAt:          timestamppb.New(s.Now),
		Ticket:             cmp.Or(req.GetTicket(), earlier.GetTicket()),
		RolloutId:          s.RolloutID,
		CustomerId:         machine.GetSpec().GetCustomerId(),
		Image:              cmp.Or(earlier.GetImage(), req.GetImage()),
		AllowControlPlane:  req.GetAllowControlPlane() || earlier.GetAllowControlPlane(),
		Force:              req.GetForce() || earlier.GetForce(),
		Fast:               req.GetFast() || earlier.GetFast(),
		ResumeRunId:        earlier.GetRunId(),
		MachinePhaseBefore: cmp.Or(earlier.GetMachinePhaseBefore(), machine.GetStatus().GetPhase()),
	}
	for i, step := range plan.GetSteps() {
		status := &v1.StepStatus{Name: step.GetName(), State: v1.StepStatus_WAITING}
		if i < NextStep(earlier) {
			status.State = v1.StepStatus_SUCCEEDED
			status.Message = "skipped: done by run " + earlier.GetRunId()
		}
		run.Steps = append(run.Steps, status)
	}
	machine.Status.Phase = v1.MachineStatus_PROVISIONING
	machine.Status.ActiveRunId = id
	machine.Status.LastRunId = id
	machine.Status.LeftMaintenance = false
	return run
}
