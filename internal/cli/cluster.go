package cli

import (
	"context"

	"github.com/spf13/cobra"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var clusterView = view[*v1.Cluster]{"CLUSTER CUSTOMER REACHABLE", func(c *v1.Cluster) []string {
	return []string{c.GetClusterId(), c.GetCustomerId(), c.GetReachable().GetReason()}
}}

func (a *app) clusterCommand() *cobra.Command {
	return group("cluster", "Keep the Kubernetes clusters",
		a.addClusterCommand(),
		getCommand(a, "CLUSTER", "Show a cluster, without its secrets", a.getCluster),
		listCommand(a, clusterView, "cluster_id=prod-*", a.listClusters),
		a.deleteCommand("CLUSTER", forcePastPlans, a.deleteCluster),
	)
}

func (a *app) addClusterCommand() *cobra.Command {
	consent := &v1.DrainConsent{}
	cluster := &v1.Cluster{DrainConsent: consent}
	add := func(ctx context.Context, args []string) error {
		kubeconfig, err := a.readSecret(args[1])
		if err != nil {
			return err
		}
		cluster.ClusterId = args[0]
		cluster.Kubeconfig = kubeconfig
		stored, err := a.putCluster(ctx, cluster)
		if err != nil {
			return err
		}
		return clusterView.print(a, stored)
	}
	cmd := a.apiCommand("add CLUSTER KUBECONFIG-FILE", "Store a cluster, or replace it", add)
	cmd.Example = "  metalrun cluster add prod metalrun.kubeconfig --delete-emptydir-data"
	flags := cmd.Flags()
	flags.StringVar(&cluster.CustomerId, "customer", "", "the tenant that may use it")
	flags.BoolVar(&consent.DeleteEmptydirData, "delete-emptydir-data", false, "let a drain evict pods that have emptyDir volumes")
	flags.BoolVar(&consent.EvictUnmanagedPods, "evict-unmanaged-pods", false, "let a drain evict pods that no controller would make again")
	return cmd
}

func (a *app) deleteCluster(ctx context.Context, id string, force bool) error {
	_, err := a.api.Clusters.DeleteCluster(ctx, &v1.DeleteClusterRequest{ClusterId: id, Force: force})
	return err
}
