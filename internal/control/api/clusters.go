package api

import (
	"context"

	"google.golang.org/protobuf/types/known/emptypb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/providers/kubeadm"
)

type clusterService struct {
	v1.UnimplementedClusterServiceServer
	*API
}

func (s clusterService) PutCluster(ctx context.Context, req *v1.PutClusterRequest) (*v1.Cluster, error) {
	if err := checkClusterAccess(req.GetCluster()); err != nil {
		return nil, err
	}
	return s.Store.PutCluster(ctx, req.GetCluster())
}

// checkClusterAccess wants a kubeconfig, or else all that a join needs.
func checkClusterAccess(cluster *v1.Cluster) error {
	if cluster.GetKubeconfig() != "" {
		if _, err := kubeadm.ParseKubeconfig(cluster.GetKubeconfig()); err != nil {
			return fault.Invalid("cluster.kubeconfig", "%v", err)
		}
		return nil
	}
	join := cluster.GetJoin()
	if join.GetToken() == "" || join.GetApiServerEndpoint() == "" || len(join.GetCaCertHashes()) == 0 {
		return fault.Invalid("cluster.kubeconfig", "is required, unless join has an api_server_endpoint, a token and ca_cert_hashes")
	}
	return nil
}

func (s clusterService) GetCluster(ctx context.Context, req *v1.GetClusterRequest) (*v1.Cluster, error) {
	return s.Store.Cluster(ctx, req.GetClusterId())
}

func (s clusterService) ListClusters(ctx context.Context, req *v1.ListClustersRequest) (*v1.ListClustersResponse, error) {
	clusters, next, err := list(ctx, req, s.Store.Clusters)
	return &v1.ListClustersResponse{Clusters: clusters, NextPageToken: next}, err
}

func (s clusterService) DeleteCluster(ctx context.Context, req *v1.DeleteClusterRequest) (*emptypb.Empty, error) {
	if err := s.Store.DeleteCluster(ctx, req.GetClusterId(), req.GetForce()); err != nil {
		return nil, err
	}
	return &emptypb.Empty{}, nil
}
