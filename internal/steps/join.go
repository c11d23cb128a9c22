package steps

import (
	"cmp"
	"context"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// kubeadmJoin makes the machine a node of its cluster.
type kubeadmJoin struct {
	clusterStep
	spec *v1.KubeadmJoin
}

func (s kubeadmJoin) check() error {
	return cmp.Or(s.clusterStep.check(), need(s.cluster == "" || s.Can.RemoteExec != nil, "RemoteExec", hintSSH))
}

func (s kubeadmJoin) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	if s.cluster == "" {
		return noCluster, nil
	}
	return s.member(false, "joined cluster %s"), s.Can.ClusterJoin.Join(ctx, job, providers.Joining{
		ClusterID: s.cluster, Spec: s.spec, Stdout: job.Output("stdout"), Stderr: job.Output("stderr"),
	})
}

func (s kubeadmJoin) stop(ctx context.Context, job Job) error {
	if s.cluster == "" {
		return nil
	}
	return s.Can.ClusterJoin.StopJoin(ctx, job, s.cluster)
}
