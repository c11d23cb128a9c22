package store

import (
	"context"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
)

var clusters = table[*v1.Cluster]{
	noun:    "cluster",
	from:    "clusters",
	key:     "cluster_id",
	visible: toItsCustomer,
	fields:  textFields("cluster_id", "customer_id"),
}

// Cluster returns one cluster, without its kubeconfig.
func (s *Store) Cluster(ctx context.Context, id string) (*v1.Cluster, error) {
	return clusters.get(ctx, s.pool, id)
}

// Clusters returns a page of clusters, without their kubeconfigs.
func (s *Store) Clusters(ctx context.Context, query Query) (Page[*v1.Cluster], error) {
	return clusters.list(ctx, s.pool, query)
}

// OpenCluster returns a cluster with its secrets.
func (s *Store) OpenCluster(ctx context.Context, id string) (*v1.Cluster, error) {
	return clusters.open(ctx, s.pool, s.box, id)
}

// ObserveCluster records whether a cluster's API server answers, if that is news.
func (s *Store) ObserveCluster(ctx context.Context, id string, reachable *v1.Condition) error {
	return s.inTx(ctx, func(t *tx) error {
		row, err := t.LockCluster(ctx, id)
		if err != nil {
			return orNotFound(err, "cluster", id)
		}
		cluster, err := decode[*v1.Cluster](row.Record)
		if err != nil {
			return err
		}
		if cluster.GetReachable().GetReason() == reachable.GetReason() {
			return nil
		}
		cluster.Reachable = proto.CloneOf(reachable)
		cluster.Reachable.Message = lifecycle.Printable(reachable.GetMessage())
		cluster.Reachable.LastTransition = timestamppb.New(row.Now)
		t.emit(&v1.Event{
			Type:          "cluster.status_changed",
			ResourceId:    id,
			CustomerId:    cluster.GetCustomerId(),
			ChangedFields: []string{"reachable"},
			Message:       cluster.GetReachable().GetMessage(),
			Snapshot:      &v1.Event_Cluster{Cluster: cluster},
		})
		return t.UpdateClusterRecord(ctx, t.encode(cluster), id)
	})
}

// PutCluster stores a cluster, and returns it without its secrets.
func (s *Store) PutCluster(ctx context.Context, cluster *v1.Cluster) (*v1.Cluster, error) {
	id := cluster.GetClusterId()
	public := proto.CloneOf(cluster)
	public.Kubeconfig = ""
	public.Reachable = nil
	if public.GetJoin() != nil {
		public.Join.Token = ""
	}
	err := s.inTx(ctx, func(t *tx) error {
		sealed, changed := clusters.seal(ctx, t, s.box, id, cluster)
		t.emit(&v1.Event{
			Type:          "cluster.saved",
			ResourceId:    id,
			CustomerId:    public.GetCustomerId(),
			ChangedFields: changed,
			Snapshot:      &v1.Event_Cluster{Cluster: public},
		})
		return t.PutCluster(ctx, db.PutClusterParams{
			ClusterID:  id,
			Record:     t.encode(public),
			Sealed:     sealed,
			CustomerID: public.GetCustomerId(),
		})
	})
	return public, err
}

// DeleteCluster removes a cluster that nothing uses.
func (s *Store) DeleteCluster(ctx context.Context, id string, ignorePlans bool) error {
	return deleteUnused(ctx, s, clusters, id, ignorePlans)
}
