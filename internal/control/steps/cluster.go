package steps

import (
	"cmp"
	"fmt"

	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// clusterStep is what the steps that act on a cluster share.
type clusterStep struct {
	Step
	// cluster is empty for a machine that has none.
	cluster string
}

// onCluster prefers the cluster that the machine is in to the one that it belongs in, so that a machine
// on its way to another is drained where it serves.
func (s Step) onCluster(ref string) clusterStep {
	return clusterStep{s, cmp.Or(ref, lifecycle.ClusterOf(s.Machine))}
}

func (s clusterStep) check() error {
	return need(s.cluster == "" || s.Can.ClusterJoin != nil, "ClusterJoin", "")
}

func (s clusterStep) isMember() bool {
	return lifecycle.Holds(s.Machine.GetStatus(), providers.InCustomerCluster)
}

// nodeResult is the result of a step that found the machine to be a node. format takes the cluster's id.
func (s clusterStep) nodeResult(cordoned bool, format string) lifecycle.StepResult {
	return lifecycle.StepResult{
		Message:    fmt.Sprintf(format, s.cluster),
		Conditions: lifecycle.Membership(true, cordoned),
		ClusterID:  &s.cluster,
	}
}

// inNoCluster adds to a result that the machine is in no cluster.
func inNoCluster(result lifecycle.StepResult) lifecycle.StepResult {
	result.Conditions = append(result.Conditions, lifecycle.Membership(false, false)...)
	result.ClusterID = new("")
	return result
}

var noCluster = lifecycle.StepResult{Message: "skipped: the machine has no cluster"}
