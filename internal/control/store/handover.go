package store

import (
	"context"
	"fmt"
	"slices"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/providers"
)

// handOver sees to a change of customer: the next one gets nothing that the last one wrote or caused.
func (t *tx) handOver(ctx context.Context, before, after *v1.Machine, now time.Time) error {
	oldClusters, err := t.clustersToLeave(ctx, before, after.GetSpec().GetCustomerId())
	if err != nil {
		return err
	}
	change := lifecycle.HandOver{Before: before, OldClusters: oldClusters, Now: now}
	if err := change.Apply(after); err != nil {
		return err
	}
	id := after.GetMachineId()
	oldCustomer := before.GetSpec().GetCustomerId()
	if oldCustomer == "" {
		return nil
	}

	t.deferErr(t.DeletePin(ctx, providers.SSHPeer(id)))
	deleted, err := t.DeleteProfileOfMachine(ctx, id)
	if err != nil {
		return err
	}
	for _, profileID := range deleted {
		t.emitBoot(&v1.Event{
			Type:       "profile.deleted",
			ResourceId: profileID,
			MachineId:  id,
			CustomerId: oldCustomer,
			Message:    "its machine has changed customer",
		}, true)
	}

	// This one has no customer, so that only the site's staff see it.
	message := fmt.Sprintf("from customer %q to %q", oldCustomer, after.GetSpec().GetCustomerId())
	cluster := lifecycle.ClusterOf(before)
	if slices.Contains(oldClusters, cluster) && lifecycle.Holds(before.GetStatus(), providers.InCustomerCluster) {
		message += "; it was still a node of cluster " + cluster + ", where metalrun will not drain it"
	}
	if lifecycle.Holds(after.GetStatus(), providers.NotErased) {
		message += "; its disks have not been erased"
	}
	t.emit(&v1.Event{Type: "machine.handed_over", ResourceId: id, MachineId: id, Message: message})
	return nil
}

// keepOutOfOldCluster refuses a file that would undo a hand-over, because only its customer was changed.
func (t *tx) keepOutOfOldCluster(ctx context.Context, before, after *v1.Machine) error {
	cluster := after.GetSpec().GetTargetClusterRef()
	if after.GetStatus().GetHandOvers() == 0 || cluster == before.GetSpec().GetTargetClusterRef() {
		return nil
	}
	owner, err := t.facts.ClusterCustomer(ctx, cluster)
	if err != nil {
		return err
	}
	customer := after.GetSpec().GetCustomerId()
	if owner != "" && customer != "" && owner != customer {
		return fault.FailedPrecondition.Errorf(
			"machine %s has been handed to %s, and cluster %s is another customer's; change spec.target_cluster_ref",
			after.GetMachineId(), customer, cluster)
	}
	return nil
}

// clustersToLeave returns the clusters of a machine that are neither the site's nor its next customer's. One that
// is not stored counts as that of the machine's customer.
func (t *tx) clustersToLeave(ctx context.Context, machine *v1.Machine, nextCustomer string) ([]string, error) {
	var ids []string
	for _, id := range []string{machine.GetSpec().GetTargetClusterRef(), machine.GetStatus().GetClusterId()} {
		if id == "" {
			continue
		}
		owner, err := t.facts.ownerOfCluster(ctx, id)
		if err != nil {
			return nil, err
		}
		presumedOldCustomers := !owner.stored && machine.GetSpec().GetCustomerId() != ""
		anotherCustomers := owner.customer != "" && owner.customer != nextCustomer
		if presumedOldCustomers || anotherCustomers {
			ids = append(ids, id)
		}
	}
	return ids, nil
}
