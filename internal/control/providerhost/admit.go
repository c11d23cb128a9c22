package providerhost

import (
	"context"
	"slices"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/identity"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/steps"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/providers"
)

// Admit says why a machine cannot do the steps that a new run has left, and gives the run its warnings.
func (s *Site) Admit(ctx context.Context, run *v1.Run, machine *v1.Machine, plan *v1.Plan, facts store.Facts) error {
	can, err := s.Open(machine)
	if err != nil {
		return err
	}
	first := steps.Step{Machine: machine, Can: can, Run: run, Plan: plan, Index: lifecycle.NextStep(run)}
	for _, step := range first.Rest() {
		if err := step.Check(); err != nil {
			return err
		}
		if err := step.CheckNetbootMode(); err != nil {
			warning := err.Error() + "; unless the executors' settings have it, the run fails before it changes anything"
			addWarnings(run, []string{warning})
		}
	}
	for _, step := range first.Rest() {
		if err := checkIdentity(ctx, step, facts); err != nil {
			return err
		}
		if err := checkNames(ctx, step, facts); err != nil {
			return err
		}
		if err := checkImage(ctx, step, facts); err != nil {
			return err
		}
		if err := checkClusterOwner(ctx, step, facts); err != nil {
			return err
		}
		if err := reviewFirstBoot(ctx, step, facts); err != nil {
			return err
		}
	}
	return nil
}

// checkIdentity refuses a step that could act on another machine.
func checkIdentity(ctx context.Context, step steps.Step, facts store.Facts) error {
	conflicts, err := facts.Conflicts(ctx, step.Machine.GetMachineId())
	if err != nil {
		return err
	}
	if len(conflicts) == 0 {
		return nil
	}
	uses := step.Uses()
	conflicts = slices.DeleteFunc(slices.Clone(conflicts), func(c identity.Conflict) bool { return !uses.ActsThrough(c.Field) })
	if len(conflicts) == 0 {
		return nil
	}
	// A rollout shows this to whoever started it.
	return step.Refuse(identity.Describe(conflicts, store.TenantOf(ctx)) + "; correct or retire one of them")
}

// checkNames refuses a step that needs something which is not stored. A simulated machine needs nothing.
func checkNames(ctx context.Context, step steps.Step, facts store.Facts) error {
	uses := step.Uses()
	var refs []store.Ref
	need := func(noun string, ids ...string) {
		for _, id := range ids {
			if id != "" {
				refs = append(refs, store.Ref{Noun: noun, ID: id})
			}
		}
	}
	if step.Can.UsesProfiles {
		need("image", uses.Image)
	}
	if _, realCluster := step.Can.ClusterJoin.(providers.NodeReader); realCluster {
		need("cluster", uses.Cluster)
	}
	// An RMA that is to erase would otherwise only report that it could not.
	if uses.BMC && (!uses.BMCIsOptional || uses.Installer) {
		need("credential", step.Can.PowerCredentials...)
	}
	if uses.OS {
		need("credential", step.Can.OSCredentials...)
	}

	for _, ref := range refs {
		err := facts.Require(ctx, ref)
		if fault.KindOf(err) != 0 {
			return step.Refuse(err.Error())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// checkClusterOwner keeps one customer's machine from joining another's cluster, whoever asks.
func checkClusterOwner(ctx context.Context, step steps.Step, facts store.Facts) error {
	uses := step.Uses()
	customer := step.Machine.GetSpec().GetCustomerId()
	if !uses.Joins || uses.Cluster == "" || customer == "" {
		return nil
	}
	owner, err := facts.ClusterCustomer(ctx, uses.Cluster)
	if err != nil {
		return err
	}
	if owner != "" && owner != customer {
		return step.Refuse("cluster " + uses.Cluster + " is another customer's; change spec.target_cluster_ref")
	}
	return nil
}
