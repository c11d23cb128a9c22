package steps

import (
	"context"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// verifyInCluster waits until the machine is a ready node, and lets workloads back on.
type verifyInCluster struct{ clusterStep }

func (s verifyInCluster) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	if s.cluster == "" {
		return noCluster, nil
	}
	schedulable, err := s.Can.ClusterJoin.Verify(ctx, job, s.cluster)
	result, drained := done("ready in cluster %s", s.cluster), &v1.Condition{Type: providers.Drained, Reason: "Schedulable"}
	if !schedulable {
		result.Message += ", and still cordoned"
		drained.Status, drained.Reason = true, "Cordoned"
	}
	result.Conditions = []*v1.Condition{{Type: providers.InCustomerCluster, Status: true, Reason: "Joined"}, drained}
	return result, err
}
