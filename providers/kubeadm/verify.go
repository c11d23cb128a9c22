package kubeadm

import (
	"context"
	"errors"
	"fmt"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"

	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
)

// Verify waits until the Node is this boot of the machine, is ready, and has renewed its lease since the
// step began. A dead node reads as ready for most of a minute, so that alone proves nothing.
func (n *Node) Verify(ctx context.Context, job providers.Job, clusterID string, uncordon bool) (schedulable bool, err error) {
	err = n.inCluster(ctx, clusterID, func(m member) error {
		var firstBeat *time.Time
		check := func() error {
			beat, err := m.heartbeat(ctx)
			if err != nil {
				return err
			}
			if firstBeat == nil {
				firstBeat = &beat
			}
			if err := m.checkNode(ctx); err != nil {
				return err
			}
			if beat.Equal(*firstBeat) {
				return fmt.Errorf("the kubelet of node %s has not renewed its lease", m.name)
			}
			return nil
		}
		if err := await(ctx, job, check); err != nil {
			return err
		}
		if err := job.Record(ctx, "verified", ""); err != nil {
			return err
		}
		mayLift := func(node *corev1.Node) bool { return uncordon && cordonIsOurs(node) }
		node, err := m.setCordon(ctx, false, mayLift)
		schedulable = node != nil && !node.Spec.Unschedulable
		return err
	})
	return schedulable, err
}

func (m member) checkNode(ctx context.Context) error {
	node, err := m.node(ctx)
	if err != nil {
		return err
	}
	if node == nil {
		return fmt.Errorf("there is no node %s", m.name)
	}
	if up, why := ready(node); !up {
		return fmt.Errorf("node %s is not ready: %s", m.name, why)
	}
	if m.OS == nil {
		return nil
	}
	boot, err := m.OS.BootID(ctx)
	if err != nil {
		return err
	}
	if node.Status.NodeInfo.BootID != boot {
		return fmt.Errorf("node %s reports another boot than the one that the machine is in", m.name)
	}
	return nil
}

// await repeats a check until it passes, and logs each new complaint. It gives up only on a refusal.
func await(ctx context.Context, job providers.Job, check func() error) error {
	last := errors.New("it was not checked")
	for {
		err := check()
		switch {
		case err == nil || providers.IsPermanent(err) || apierrors.IsForbidden(err) || apierrors.IsUnauthorized(err):
			return err
		case ctx.Err() == nil && err.Error() != last.Error():
			last = err
			job.Logf("waiting: %v", err)
		}
		if cause := loop.Pause(ctx, time.Second, nil); cause != nil {
			return fmt.Errorf("%w: %w", cause, last)
		}
	}
}
