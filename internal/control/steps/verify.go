package steps

import (
	"context"
	"errors"
	"slices"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// verifyInCluster waits until the machine is a ready node, and lets workloads back on.
type verifyInCluster struct{ clusterStep }

func (s verifyInCluster) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	if s.cluster == "" {
		return noCluster, nil
	}
	// A machine that had not joined when it was to be drained or switched on is not expected to have by a boot.
	before := s.Plan.GetSteps()[:s.Index]
	if !s.isMember() && slices.ContainsFunc(before, isUpkeep) && !slices.ContainsFunc(before, mayJoin) {
		return done("skipped: the machine is not a node of cluster %s", s.cluster), nil
	}
	uncordon := !lifecycle.StaysInMaintenance(s.Run)
	schedulable, err := s.Can.ClusterJoin.Verify(ctx, job, s.cluster, uncordon)
	switch {
	case errors.Is(err, providers.ErrNoKubeconfig):
		return done("skipped: cluster %s has no kubeconfig, so the node was not checked", s.cluster), nil
	case err != nil:
		return lifecycle.StepResult{}, err
	case !schedulable:
		return s.nodeResult(true, "ready in cluster %s, and still cordoned"), nil
	}
	return s.nodeResult(false, "ready in cluster %s"), nil
}

func isUpkeep(step *v1.Step) bool { return step.GetDrain() != nil || step.GetPower() != nil }

// mayJoin reports whether a step could make a node. A new OS may join by its user-data.
func mayJoin(step *v1.Step) bool { return step.GetJoin() != nil || step.GetRepave() != nil }
