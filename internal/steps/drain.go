package steps

import (
	"context"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// drain moves the workloads off the machine's node.
type drain struct{ clusterStep }

func (s drain) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	if s.cluster == "" {
		return noCluster, nil
	}
	wasNode, err := s.Can.ClusterJoin.Drain(ctx, job, s.cluster)
	if !wasNode {
		return done("skipped: the machine is not a node of cluster %s", s.cluster), err
	}
	result := done("drained in cluster %s", s.cluster)
	result.Conditions = []*v1.Condition{{Type: providers.Drained, Status: true, Reason: "Drained"}}
	return result, err
}
