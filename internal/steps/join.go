package steps

import (
	"context"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// kubeadmJoin makes the machine a node of its cluster.
type kubeadmJoin struct{ clusterStep }

func (s kubeadmJoin) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	if s.cluster == "" {
		return noCluster, nil
	}
	result := done("joined cluster %s", s.cluster)
	result.Conditions = []*v1.Condition{
		{Type: providers.InCustomerCluster, Status: true, Reason: "Joined"},
		{Type: providers.Drained, Reason: "Schedulable"},
	}
	return result, s.Can.ClusterJoin.Join(ctx, job, s.cluster)
}
