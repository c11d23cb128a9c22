package lifecycle

import v1 "github.com/metalrun/metalrun/gen/metalrun/v1"

// NoWayBack is the warning of a run that repaves a machine with no BMC.
const NoWayBack = "the machine has no BMC, and so no way back: " +
	"if the installer or the new OS does not come up, only someone at its console can mend it"

// StartVerdict says whether the installer of an attempt, which is a step's index and the retries before it, may start the
// OS that it has written. It is unspecified if the attempt has ended with no success.
func StartVerdict(run *v1.Run, index, retries int) v1.ReportResponse_Verdict {
	if index >= len(run.GetSteps()) || int(run.GetSteps()[index].GetRetryCount()) != retries {
		return v1.ReportResponse_VERDICT_UNSPECIFIED
	}
	state := run.GetSteps()[index].GetState()
	switch {
	case state == v1.StepStatus_RUNNING:
		return v1.ReportResponse_WAIT
	case state != v1.StepStatus_SUCCEEDED:
		return v1.ReportResponse_VERDICT_UNSPECIFIED
	case Active(run) && NextStep(run) == index+1:
		return v1.ReportResponse_START
	}
	return v1.ReportResponse_RUN_OVER
}
