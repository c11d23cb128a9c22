package steps

import (
	"context"
	"errors"
	"fmt"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// drain moves the workloads off the machine's node.
type drain struct {
	clusterStep
	spec *v1.Drain
}

func (s drain) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	if s.cluster == "" {
		return noCluster, nil
	}
	wasNode, err := s.Can.ClusterJoin.Drain(ctx, job, s.cluster, s.spec.GetConsent())
	switch {
	case errors.Is(err, providers.ErrNoKubeconfig) && !s.isMember():
		return done("skipped: the machine has not joined cluster %s", s.cluster), nil
	case errors.Is(err, providers.ErrNoKubeconfig):
		return lifecycle.StepResult{}, fmt.Errorf("%w, so the machine cannot be drained; "+
			"drain it yourself, and use a plan with no drain step", err)
	case err != nil:
		return lifecycle.StepResult{}, err
	case !wasNode && s.cluster != lifecycle.ClusterOf(s.Machine):
		return done("skipped: the machine is not a node of cluster %s", s.cluster), nil
	case !wasNode:
		return inNoCluster(done("skipped: the machine is not a node of cluster %s", s.cluster)), nil
	}
	return s.nodeResult(true, "drained in cluster %s"), nil
}
