package reconcile

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"math"
	"strconv"
	"sync"
	"time"

	apierrors "k8s.io/apimachinery/pkg/api/errors"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/events"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/providerhost"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/kubeadm"
)

// Clusters follows each cluster's nodes through one watch, and keeps InCustomerCluster and Drained in step
// with them. It must run on one executor at a time, and returns when ctx ends.
func Clusters(ctx context.Context, s *providerhost.Site, feed *events.Feed, log *slog.Logger) {
	list := func(ctx context.Context) ([]string, error) {
		return store.IDs(ctx, s.Store.Clusters, (*v1.Cluster).GetClusterId)
	}
	feed.Each(store.WithActor(ctx, "reconciler"), log, "cluster", list, func(ctx context.Context, id string) error {
		f := &follower{
			site:     s,
			feed:     feed,
			id:       id,
			due:      loop.NewSignal(),
			nodes:    map[string]kubeadm.NodeState{},
			machines: map[string]string{},
			stale:    map[string]bool{},
		}
		return f.run(ctx)
	})
}

// follower keeps the machines of one cluster in step with its nodes.
type follower struct {
	site *providerhost.Site
	feed *events.Feed
	id   string
	due  loop.Signal

	mu sync.Mutex
	// reachable is nil until the cluster has been tried.
	reachable *v1.Condition
	nodes     map[string]kubeadm.NodeState
	// machines holds machine ids by node name, and stale those whose conditions may be out of date.
	machines map[string]string
	stale    map[string]bool
}

func (f *follower) run(ctx context.Context) error {
	cluster, err := kubeadm.Connect(ctx, f.site, f.id)
	if errors.Is(err, providers.ErrNoKubeconfig) {
		return loop.Pause(ctx, math.MaxInt64, nil)
	}
	if err != nil {
		return err
	}
	_, stop := f.feed.Tap(func(event store.Event) { f.sawMachine(event.GetMachine()) })
	defer stop()
	if err := f.site.Store.EachMachine(ctx, "cluster="+strconv.Quote(f.id), f.sawMachine); err != nil {
		return err
	}

	var watching sync.WaitGroup
	defer watching.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	watching.Go(func() {
		for {
			err := cluster.WatchNodes(ctx, f.sawAll, f.sawNode)
			if err != nil && ctx.Err() == nil {
				reason := cmp.Or(string(apierrors.ReasonForError(err)), "NoAnswer")
				f.setReachable(&v1.Condition{Type: providers.Reachable, Reason: reason, Message: err.Error()})
			}
			if err := loop.Pause(ctx, 2*time.Second, nil); err != nil {
				return
			}
		}
	})
	return f.recordChanges(ctx)
}

// recordChanges stores what the watch has seen, until that fails or ctx ends.
func (f *follower) recordChanges(ctx context.Context) error {
	var recorded *v1.Condition
	for {
		reachable, stale := f.takeChanges()
		// Each record is independent, and one that cannot be written must not hold back the others.
		var firstErr error
		if reachable != recorded {
			firstErr = f.site.Store.ObserveCluster(ctx, f.id, reachable)
			recorded = reachable
		}
		for id := range stale {
			err := f.site.Store.Observe(ctx, id, f.setConditions)
			if firstErr == nil {
				firstErr = err
			}
		}
		if firstErr != nil {
			return firstErr
		}
		if err := loop.Pause(ctx, time.Hour, f.due); err != nil {
			return err
		}
	}
}

func (f *follower) takeChanges() (reachable *v1.Condition, stale map[string]bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	stale = f.stale
	f.stale = map[string]bool{}
	return f.reachable, stale
}

func (f *follower) setConditions(machine *v1.Machine, now time.Time) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, c := range f.conditions(machine) {
		lifecycle.SetCondition(machine.GetStatus(), c, now)
	}
}

// conditions says what a machine's conditions should be. During a run they are the steps' to set.
func (f *follower) conditions(machine *v1.Machine) (wanted []*v1.Condition) {
	status := machine.GetStatus()
	if f.reachable == nil || lifecycle.ClusterOf(machine) != f.id || status.GetActiveRunId() != "" {
		return nil
	}
	if !f.reachable.GetStatus() {
		// What was last known stands.
		for _, kind := range []string{providers.InCustomerCluster, providers.Drained} {
			if c := lifecycle.Condition(status, kind); c != nil {
				wanted = append(wanted, &v1.Condition{
					Type:    kind,
					Status:  c.GetStatus(),
					Reason:  "ClusterUnreachable",
					Message: "as last seen; cluster " + f.id + " cannot be reached",
				})
			}
		}
		return wanted
	}
	node, found := f.nodes[kubeadm.NodeName(machine)]
	overwritten := lifecycle.Condition(status, providers.Provisioned).GetReason() == lifecycle.ReasonDiskOverwritten
	olderThanOS := node.Created.Before(status.GetOs().GetInstalledAt().AsTime())
	if overwritten || (status.GetClusterId() == "" && olderThanOS) {
		found = false // that node was the OS before this one
	}
	return lifecycle.Membership(found, node.Cordoned)
}

func (f *follower) sawMachine(machine *v1.Machine) {
	if machine == nil || lifecycle.ClusterOf(machine) != f.id {
		return
	}
	// A simulated machine is no node, whichever cluster it names.
	if can, _ := f.site.Open(machine); !kubeadm.Manages(can) {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.machines[kubeadm.NodeName(machine)] = machine.GetMachineId()
	for _, c := range f.conditions(machine) {
		has := lifecycle.Condition(machine.GetStatus(), c.GetType())
		if has.GetStatus() != c.GetStatus() || has.GetReason() != c.GetReason() {
			f.stale[machine.GetMachineId()] = true
			f.due.Raise()
		}
	}
}

func (f *follower) sawAll(nodes map[string]kubeadm.NodeState) {
	f.mu.Lock()
	before := f.nodes
	f.nodes = nodes
	for name, id := range f.machines {
		if before[name] != nodes[name] {
			f.stale[id] = true
		}
	}
	f.mu.Unlock()
	f.setReachable(&v1.Condition{Type: providers.Reachable, Status: true, Reason: "Watching"})
}

func (f *follower) sawNode(name string, node kubeadm.NodeState, exists bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if id, ours := f.machines[name]; ours && (!exists || f.nodes[name] != node) {
		f.stale[id] = true
		f.due.Raise()
	}
	if exists {
		f.nodes[name] = node
	} else {
		delete(f.nodes, name)
	}
}

func (f *follower) setReachable(c *v1.Condition) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.reachable.GetReason() != c.GetReason() {
		f.reachable = c
		for _, id := range f.machines {
			f.stale[id] = true
		}
	}
	f.due.Raise()
}
