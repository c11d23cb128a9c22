package store

import (
	"context"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var clusters = table[*v1.Cluster]{noun: "cluster", from: "clusters", key: "cluster_id", fields: textFields("cluster_id")}

// Cluster returns one cluster, without its kubeconfig.
func (s *Store) Cluster(ctx context.Context, id string) (*v1.Cluster, error) {
	return clusters.get(ctx, s.pool, id)
}

// Clusters returns a page of clusters, without their kubeconfigs.
func (s *Store) Clusters(ctx context.Context, query Query) (Page[*v1.Cluster], error) {
	return clusters.list(ctx, s.pool, query)
}

// PutCluster stores a cluster, and returns it without its kubeconfig.
func (s *Store) PutCluster(ctx context.Context, cluster *v1.Cluster) (*v1.Cluster, error) {
	id, public := cluster.GetClusterId(), proto.CloneOf(cluster)
	public.Kubeconfig = ""
	return public, s.inTx(ctx, func(t *tx) error {
		t.emit(&v1.Event{Type: "cluster.saved", ResourceId: id, Snapshot: &v1.Event_Cluster{Cluster: public}})
		return t.PutCluster(ctx, id, t.encode(public), s.box.Seal("cluster/"+id, t.encode(cluster)))
	})
}

// DeleteCluster removes a cluster that nothing uses.
func (s *Store) DeleteCluster(ctx context.Context, id string, ignorePlans bool) error {
	return deleteUnused(ctx, s, clusters, id, ignorePlans)
}
