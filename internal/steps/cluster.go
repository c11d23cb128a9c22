package steps

import (
	"cmp"

	"github.com/metalrun/metalrun/internal/lifecycle"
)

// clusterStep is what the steps that act on a cluster share.
type clusterStep struct {
	Step
	// cluster is empty for a machine that has none.
	cluster string
}

func (s Step) onCluster(ref string) clusterStep {
	return clusterStep{s, cmp.Or(ref, s.Machine.GetSpec().GetTargetClusterRef())}
}

func (s clusterStep) check() error {
	return need(s.cluster == "" || s.Can.ClusterJoin != nil, "ClusterJoin", "")
}

var noCluster = lifecycle.StepResult{Message: "skipped: the machine has no cluster"}
