package kubeadm

import (
	"context"
	"encoding/json"
	"maps"
	"slices"
	"strings"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// controlPlaneRoles are both labels and taints. The second is that of Kubernetes before 1.24.
var controlPlaneRoles = []string{"node-role.kubernetes.io/control-plane", "node-role.kubernetes.io/master"}

// kubeletLabels are those that each kubelet sets for itself.
var kubeletLabels = []string{
	corev1.LabelHostname, corev1.LabelOSStable, corev1.LabelArchStable, "beta.kubernetes.io/os", "beta.kubernetes.io/arch",
}

// ReadNode returns the machine's Node, or nil if it has none.
func (n *Node) ReadNode(ctx context.Context, clusterID string) (found *providers.Node, err error) {
	err = n.inCluster(ctx, clusterID, func(m member) error {
		node, err := m.node(ctx)
		if err != nil {
			return err
		}
		if node == nil {
			return nil
		}
		found = &providers.Node{ControlPlane: isControlPlane(node), Cordoned: node.Spec.Unschedulable, Kept: keptOf(node)}
		found.Kept.ClusterId = clusterID
		return nil
	})
	return found, err
}

func isControlPlane(node *corev1.Node) bool {
	return slices.ContainsFunc(controlPlaneRoles, func(role string) bool {
		_, labelled := node.Labels[role]
		tainted := slices.ContainsFunc(node.Spec.Taints, func(taint corev1.Taint) bool { return taint.Key == role })
		return labelled || tainted
	})
}

// keptOf leaves out what the next kubelet says for itself, what only reflects the node's state, and a
// control plane's role, since a join makes a worker.
func keptOf(node *corev1.Node) *v1.KeptNode {
	kept := &v1.KeptNode{Labels: maps.Clone(node.Labels)}
	maps.DeleteFunc(kept.Labels, func(key, _ string) bool {
		comesWithRole := key == corev1.LabelNodeExcludeBalancers && isControlPlane(node)
		return slices.Contains(kubeletLabels, key) || slices.Contains(controlPlaneRoles, key) || comesWithRole
	})
	for _, taint := range node.Spec.Taints {
		passing := strings.HasPrefix(taint.Key, "node.kubernetes.io/") ||
			strings.HasPrefix(taint.Key, "node.cloudprovider.kubernetes.io/") ||
			strings.HasSuffix(taint.Key, "ClusterAutoscaler")
		if !passing && !slices.Contains(controlPlaneRoles, taint.Key) {
			kept.Taints = append(kept.Taints, &v1.Taint{Key: taint.Key, Value: taint.Value, Effect: string(taint.Effect)})
		}
	}
	return kept
}

func taintsOf(kept *v1.KeptNode) []corev1.Taint {
	taints := []corev1.Taint{}
	for _, taint := range kept.GetTaints() {
		taints = append(taints, corev1.Taint{Key: taint.GetKey(), Value: taint.GetValue(), Effect: corev1.TaintEffect(taint.GetEffect())})
	}
	return taints
}

// applyKept gives the new Node what it lacks of the old one's labels and taints, and then the step's labels. It
// fails until the kubelet has registered the node.
func (m member) applyKept(ctx context.Context, kept *v1.KeptNode, stepLabels map[string]string) error {
	node, err := m.CoreV1().Nodes().Get(ctx, m.name, metav1.GetOptions{})
	if err != nil {
		return err
	}
	var patch struct {
		Metadata struct {
			ResourceVersion string            `json:"resourceVersion"`
			Labels          map[string]string `json:"labels"`
		} `json:"metadata"`
		Spec struct {
			Taints []corev1.Taint `json:"taints,omitempty"`
		} `json:"spec"`
	}
	patch.Metadata.ResourceVersion = node.ResourceVersion
	patch.Metadata.Labels = map[string]string{}
	for _, labels := range []map[string]string{kept.GetLabels(), node.Labels, stepLabels} {
		maps.Copy(patch.Metadata.Labels, labels)
	}
	patch.Spec.Taints = node.Spec.Taints
	for _, taint := range taintsOf(kept) {
		if !slices.ContainsFunc(node.Spec.Taints, func(has corev1.Taint) bool { return has.MatchTaint(&taint) }) {
			patch.Spec.Taints = append(patch.Spec.Taints, taint)
		}
	}
	body, err := json.Marshal(patch)
	if err != nil {
		return err
	}
	_, err = m.CoreV1().Nodes().Patch(ctx, m.name, types.MergePatchType, body, metav1.PatchOptions{FieldManager: manager})
	if apierrors.IsInvalid(err) {
		return providers.Permanent(err)
	}
	return err
}
