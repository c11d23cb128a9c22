//go:build lab

package lab_test

import (
	"context"
	"os/exec"
	"slices"
	"strings"
	"testing"

	corev1 "k8s.io/api/core/v1"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/kubeadm"
	"github.com/metalrun/metalrun/providers/providertest"
	"github.com/metalrun/metalrun/test/harness"
)

// paperOS has kubeadm read the join's configuration, and then registers a bare Node in place of a kubelet.
type paperOS struct {
	providers.RemoteExec
	cluster
	// understood is the configuration as kubeadm prints it.
	understood string
}

func (*paperOS) BootID(context.Context) (string, error) { return "new", nil }

func (o *paperOS) Run(_ context.Context, _ providers.Job, cmd providers.Command) (int, error) {
	_, config, _ := strings.Cut(cmd.Script, "<<'END'\n")
	config, _, _ = strings.Cut(config, "\nEND\n")
	file := o.File("join.yaml", "apiVersion: kubeadm.k8s.io/v1beta4\n"+config)
	migrate := exec.Command(harness.KubePrograms()+"/kubeadm", "config", "migrate", "--old-config", file)
	output, err := migrate.CombinedOutput()
	o.understood = string(output)
	o.kube.Create(`{apiVersion: v1, kind: Node, metadata: {name: n1, labels: {zone: new}}}`)
	return 0, err
}

func TestKubeANewNodeGetsTheOldOnesLabelsAndTaints(t *testing.T) {
	c := newCluster(t)
	c.kube.Create(`{apiVersion: v1, kind: Node, metadata: {name: n1, ` +
		`labels: {team: db, zone: old, node-role.kubernetes.io/control-plane: ""}},
		spec: {taints: [{key: dedicated, value: db, effect: NoSchedule}, {key: node.kubernetes.io/unreachable, effect: NoExecute}]}}`)
	material := &v1.JoinMaterial{
		ApiServerEndpoint: c.kube.Endpoint,
		Token:             "abcdef.0123456789abcdef",
		CaCertHashes:      []string{"sha256:" + strings.Repeat("0", 64)},
	}
	system := &paperOS{cluster: c}
	machine := &kubeadm.Node{
		Machine: &v1.Machine{MachineId: "n1"}, OS: system,
		Site: &providertest.Site{Clusters: []*v1.Cluster{{ClusterId: "c", Kubeconfig: c.kube.Kubeconfig, Join: material}}},
	}
	old := harness.Must(machine.ReadNode(c.Ctx, "c"))(t)
	if err := machine.Join(c.Ctx, providertest.NewJob(), providers.Joining{ClusterID: "c", Kept: old.Kept}); err != nil {
		t.Fatal(err, system.understood)
	}

	harness.Contains(t, system.understood, "taints:\n  - effect: NoSchedule\n    key: dedicated\n    value: db\n")
	node := c.node("n1")
	now := harness.Must(machine.ReadNode(c.Ctx, "c"))(t)
	dedicated := slices.Contains(node.Spec.Taints, corev1.Taint{Key: "dedicated", Value: "db", Effect: "NoSchedule"})
	unreachable := slices.ContainsFunc(node.Spec.Taints, func(taint corev1.Taint) bool {
		return taint.Key == corev1.TaintNodeUnreachable
	})
	if node.Labels["team"] != "db" || node.Labels["zone"] != "new" || !dedicated || unreachable ||
		!old.ControlPlane || now.ControlPlane {
		t.Errorf("the new node has the labels %v and the taints %v", node.Labels, node.Spec.Taints)
	}
}
