package steps

import (
	"context"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// rmaAction readies a machine for its return: out of the cluster, and off.
type rmaAction struct {
	clusterStep
	spec *v1.RmaAction
}

func (s rmaAction) do(ctx context.Context, job Job) (result lifecycle.StepResult, err error) {
	var report []string
	if ticket := s.spec.GetTicket(); ticket != "" {
		report = append(report, "ticket "+ticket)
	}
	if err := job.Record(ctx, "rma", ""); err != nil {
		return result, err
	}

	if s.cluster != "" {
		if err := s.Can.ClusterJoin.Leave(ctx, job, s.cluster); err != nil {
			return result, err
		}
		report = append(report, "left cluster "+s.cluster)
	}
	result.Conditions = []*v1.Condition{{Type: providers.InCustomerCluster, Reason: "NotJoined"}}

	// A dead BMC is a usual reason for an RMA, so it must not prevent one.
	if s.Can.Power == nil {
		report = append(report, "not powered off: the machine has no BMC")
	} else if err := s.Can.Power.PowerOff(ctx); err != nil {
		report = append(report, "not powered off: "+err.Error())
	} else {
		report = append(report, "powered off")
	}
	result.Message = strings.Join(report, "; ")
	return result, context.Cause(ctx)
}
