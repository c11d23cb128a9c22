package steps

import (
	"context"
	"errors"
	"fmt"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// kubeadmJoin makes the machine a node of its cluster.
type kubeadmJoin struct {
	clusterStep
	spec *v1.KubeadmJoin
}

func (s kubeadmJoin) check() error {
	if err := s.clusterStep.check(); err != nil {
		return err
	}
	return need(s.cluster == "" || s.Can.RemoteExec != nil, "RemoteExec", hintSSH)
}

func (s kubeadmJoin) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	if s.cluster == "" {
		return noCluster, nil
	}
	kept, err := s.keepNode(ctx, job)
	if err != nil {
		return lifecycle.StepResult{}, err
	}
	request := providers.Joining{
		ClusterID: s.cluster,
		Spec:      s.spec,
		Stdout:    job.Output("stdout"),
		Stderr:    job.Output("stderr"),
		Kept:      kept,
	}
	if err := s.Can.ClusterJoin.Join(ctx, job, request); err != nil {
		return lifecycle.StepResult{}, err
	}
	result := s.nodeResult(false, "joined cluster %s")
	result.Joined = true
	return result, nil
}

// keepNode stores the labels and taints of the old Node before the join removes it. A failed join may have
// removed it already, and left a new one that lacks them.
func (s kubeadmJoin) keepNode(ctx context.Context, job Job) (*v1.KeptNode, error) {
	reader, ok := s.Can.ClusterJoin.(providers.NodeReader)
	if !ok {
		return nil, nil
	}
	stored := s.Machine.GetStatus().GetKeptNode()
	if stored.GetClusterId() != s.cluster {
		stored = nil
	}
	node, err := reader.ReadNode(ctx, s.cluster)
	if errors.Is(err, providers.ErrNoKubeconfig) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	if node == nil {
		return stored, nil
	}
	kept := lifecycle.MergeKept(stored, node.Kept)
	if proto.Size(kept) > maxKeptBytes {
		return nil, providers.Permanent(fmt.Errorf("the labels and taints of the machine's node exceed %d KiB; remove some",
			maxKeptBytes>>10))
	}
	if err := job.KeepNode(ctx, kept); err != nil {
		return nil, err
	}
	return kept, nil
}

// maxKeptBytes keeps the machine within any message.
const maxKeptBytes = 256 << 10

func (s kubeadmJoin) stop(ctx context.Context, job Job) error {
	if s.cluster == "" {
		return nil
	}
	return s.Can.ClusterJoin.StopJoin(ctx, job, s.cluster)
}
