package kubeadm

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"
	"k8s.io/client-go/util/retry"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/tracing"
	"github.com/metalrun/metalrun/providers"
)

// Node is a machine as a member of clusters.
type Node struct {
	Machine *v1.Machine
	Site    providers.Site
	// OS is nil for a machine with no SSH, which can be drained and cannot join.
	OS providers.RemoteExec
}

// NodeName is what a machine is called in its cluster.
func NodeName(machine *v1.Machine) string {
	return strings.ToLower(cmp.Or(machine.GetSpec().GetHostname(), machine.GetMachineId()))
}

// Manages reports whether a machine's cluster steps act on a real cluster.
func Manages(can providers.Capabilities) bool {
	_, ok := can.ClusterJoin.(*Node)
	return ok
}

// member is the machine in one cluster.
type member struct {
	*Node
	Cluster
	name string
}

func (n *Node) inCluster(ctx context.Context, clusterID string, operation func(member) error) (err error) {
	defer tracing.Call(ctx, "kubernetes", clusterID)(&err)
	cluster, err := Connect(ctx, n.Site, clusterID)
	if err != nil {
		return explain(ctx, clusterID, err)
	}
	err = operation(member{n, cluster, NodeName(n.Machine)})
	return explain(ctx, clusterID, err)
}

func explain(ctx context.Context, clusterID string, err error) error {
	switch {
	case err == nil:
		return nil
	case apierrors.IsUnauthorized(err) || apierrors.IsForbidden(err):
		err = providers.Permanent(fmt.Errorf("%w; check the cluster's kubeconfig and its RBAC", err))
	case ctx.Err() != nil && !errors.Is(err, context.Cause(ctx)):
		err = fmt.Errorf("%w: %w", context.Cause(ctx), err)
	}
	return fmt.Errorf("cluster %s: %w", clusterID, err)
}

// node returns the machine's Node, or nil if it has none.
func (m member) node(ctx context.Context) (*corev1.Node, error) {
	node, err := m.CoreV1().Nodes().Get(ctx, m.name, metav1.GetOptions{})
	if apierrors.IsNotFound(err) {
		return nil, nil
	}
	return node, err
}

func ready(node *corev1.Node) (bool, string) {
	for _, c := range node.Status.Conditions {
		if c.Type == corev1.NodeReady {
			return c.Status == corev1.ConditionTrue, c.Message
		}
	}
	return false, "its kubelet has not reported"
}

// heartbeat is when the node's kubelet last renewed its lease, by its own clock.
func (m member) heartbeat(ctx context.Context) (time.Time, error) {
	lease, err := m.CoordinationV1().Leases(corev1.NamespaceNodeLease).Get(ctx, m.name, metav1.GetOptions{})
	switch {
	case apierrors.IsNotFound(err):
		return time.Time{}, nil
	case err != nil:
		return time.Time{}, err
	case lease.Spec.RenewTime == nil:
		return time.Time{}, nil
	}
	return lease.Spec.RenewTime.Time, nil
}

// cordonMark is the annotation that goes with our cordon.
const cordonMark = "metalrun.io/cordoned"

// cordonIsOurs also asks the API server's record of who set each field, where it keeps one. Our mark alone
// would outlast an operator's uncordon, and then claim their next cordon.
func cordonIsOurs(node *corev1.Node) bool {
	if !node.Spec.Unschedulable || node.Annotations[cordonMark] == "" {
		return false
	}
	for _, entry := range node.ManagedFields {
		fields, _ := json.Marshal(entry.FieldsV1)
		if entry.Manager != manager && bytes.Contains(fields, []byte(`"f:unschedulable"`)) {
			return false
		}
	}
	return true
}

// setCordon changes the cordon if wanted says so of the node as it is at the write, and returns the node.
func (m member) setCordon(ctx context.Context, cordoned bool, wanted func(*corev1.Node) bool) (node *corev1.Node, err error) {
	mark := "null" // which removes it
	if cordoned {
		mark = `"true"`
	}
	err = retry.RetryOnConflict(retry.DefaultBackoff, func() error {
		node, err = m.node(ctx)
		if err != nil {
			return err
		}
		if node == nil || !wanted(node) {
			return nil
		}
		patch := fmt.Appendf(nil, `{"metadata": {"resourceVersion": %q, "annotations": {%q: %s}}, "spec": {"unschedulable": %t}}`,
			node.ResourceVersion, cordonMark, mark, cordoned)
		node, err = m.CoreV1().Nodes().Patch(ctx, m.name, types.MergePatchType, patch, metav1.PatchOptions{FieldManager: manager})
		return err
	})
	return node, err
}

// Leave deletes the machine's Node.
func (n *Node) Leave(ctx context.Context, _ providers.Job, clusterID string) error {
	return n.inCluster(ctx, clusterID, func(m member) error {
		err := m.CoreV1().Nodes().Delete(ctx, m.name, metav1.DeleteOptions{})
		if apierrors.IsNotFound(err) {
			return nil
		}
		return err
	})
}
