//go:build lab

package lab_test

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/types"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/lab"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/test/harness"
)

// cluster is a rack whose machines belong in a real Kubernetes.
type cluster struct {
	*rack
	kube *harness.Kube
}

func newCluster(t *testing.T) cluster {
	r := newRack(t)
	c := cluster{r, r.Kubernetes(r.network.Addr.String())}
	stored := &v1.Cluster{ClusterId: "cluster-a", Kubeconfig: c.kube.Kubeconfig}
	harness.Must(c.Clusters.PutCluster(c.Ctx, &v1.PutClusterRequest{Cluster: stored}))(t)
	return c
}

func (c cluster) node(name string) *corev1.Node {
	c.Helper()
	return harness.Must(c.kube.CoreV1().Nodes().Get(c.Ctx, name, metav1.GetOptions{}))(c)
}

// cordon does what an operator's kubectl would.
func (c cluster) cordon(name string, cordoned bool) {
	c.Helper()
	c.patchNode(name, fmt.Sprintf(`{"spec": {"unschedulable": %t}}`, cordoned))
}

func (c cluster) patchNode(name, patch string) {
	c.Helper()
	options := metav1.PatchOptions{FieldManager: "kubectl"}
	harness.Must(c.kube.CoreV1().Nodes().Patch(c.Ctx, name, types.MergePatchType, []byte(patch), options))(c)
}

// addPod puts a pod on a node. It has a controller, unless more says otherwise.
func (c cluster) addPod(name, node, more string) {
	c.kube.Create(fmt.Sprintf(`{apiVersion: v1, kind: Pod, metadata: {name: %s, labels: {app: %[1]s},
		ownerReferences: [{apiVersion: example.test/v1, kind: App, name: app, uid: app, controller: true}]},
		spec: {nodeName: %s, terminationGracePeriodSeconds: 0, `+
		`containers: [{name: c, image: none, imagePullPolicy: Never}], %s}}`, name, node, more))
}

func (c cluster) pods() (names []string) {
	for _, pod := range harness.Must(c.kube.CoreV1().Pods("default").List(c.Ctx, metav1.ListOptions{}))(c).Items {
		names = append(names, pod.Name)
	}
	return names
}

func (c cluster) awaitMachine(filter string) {
	c.Helper()
	c.Until(filter, func() bool {
		found := harness.Must(c.Machines.ListMachines(c.Ctx, &v1.ListMachinesRequest{Filter: filter}))(c)
		return len(found.GetMachines()) == 1
	})
}

// paperNode registers a machine with no OS, whose Node is ready and has no kubelet.
func (c cluster) paperNode(name string) {
	c.Register(`{"machine_id": %q, "spec": {"target_cluster_ref": "cluster-a"}}`, name)
	now := time.Now().UTC().Format(metav1.RFC3339Micro)
	c.kube.Create(`{apiVersion: v1, kind: Node, metadata: {name: ` + name + `, labels: {paper: "true"}}, ` +
		`status: {conditions: [{type: Ready, status: "True"}],
		addresses: [{type: InternalIP, address: 127.0.0.9}]}}
---
{apiVersion: coordination.k8s.io/v1, kind: Lease, metadata: {name: ` + name + `, namespace: kube-node-lease}, ` +
		`spec: {renewTime: "` + now + `"}}`)
}

// keepLeaseAlive renews a paper node's lease until the test ends.
func (c cluster) keepLeaseAlive(name string) {
	go func() {
		for loop.Pause(c.Ctx, 300*time.Millisecond, nil) == nil {
			patch := fmt.Appendf(nil, `{"spec": {"renewTime": %q}}`, time.Now().UTC().Format(metav1.RFC3339Micro))
			leases := c.kube.CoordinationV1().Leases("kube-node-lease")
			_, _ = leases.Patch(c.Ctx, name, types.MergePatchType, patch, metav1.PatchOptions{})
		}
	}()
}

func briefStep(kind, body string) string {
	return fmt.Sprintf(`{"name": %q, "timeout_seconds": 6, "max_retries": 0, %[1]q: %s}`, kind, body)
}

func TestKubeDrainAndVerify(t *testing.T) {
	c := newCluster(t)
	c.paperNode("n1")
	c.addPod("db", "n1", "")
	c.addPod("cache", "n1", "volumes: [{name: v, emptyDir: {}}]")
	running := []byte(`{"status": {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}}`)
	harness.Must(c.kube.CoreV1().Pods("default").Patch(c.Ctx, "db", types.MergePatchType, running, metav1.PatchOptions{}, "status"))(t)
	c.kube.Create(`{apiVersion: policy/v1, kind: PodDisruptionBudget, metadata: {name: quorum}, ` +
		`spec: {minAvailable: 1, selector: {matchLabels: {app: db}}}}`)
	c.Until("the budget is counted", func() bool {
		budget := harness.Must(c.kube.PolicyV1().PodDisruptionBudgets("default").Get(c.Ctx, "quorum", metav1.GetOptions{}))(t)
		return budget.Status.CurrentHealthy == 1
	})

	const consent = `{"consent": {"delete_emptydir_data": true}}`
	c.Fails(c.Start("n1", c.Plan(briefStep("drain", "{}"))), "default/cache", "delete_emptydir_data")
	c.Fails(c.Start("n1", c.Plan(briefStep("drain", consent))), "timed out", "pod default/db", "budget quorum needs 1")
	if pods := c.pods(); !slices.Equal(pods, []string{"db"}) || !c.node("n1").Spec.Unschedulable {
		t.Fatalf("the pods are %v", pods)
	}

	// The budget blocks, the executor dies, and then the budget lets the pod go.
	run := c.Start("n1", c.Plan(`{"name": "drain", "drain": {}}`))
	c.AwaitLog(run, "pod default/db is blocked")
	c.executor.Crash()
	c.executor.Relaunch()
	budgets := c.kube.PolicyV1().PodDisruptionBudgets("default")
	noMinimum := []byte(`{"spec": {"minAvailable": 0}}`)
	harness.Must(budgets.Patch(c.Ctx, "quorum", types.MergePatchType, noMinimum, metav1.PatchOptions{}))(t)
	c.Succeeds(run)
	if len(c.pods()) > 0 {
		t.Fatal("the pod is still there")
	}

	verify := c.Plan(briefStep("verify", "{}"))
	c.Fails(c.Start("n1", verify), "has not renewed its lease")
	c.keepLeaseAlive("n1")
	c.Succeeds(c.Start("n1", verify))
	c.awaitMachine("phase=IN_SERVICE conditions.Drained=false")

	// Our cordon, lifted and set again by an operator, is theirs.
	c.Succeeds(c.Start("n1", c.Plan(briefStep("drain", "{}"))))
	c.cordon("n1", false)
	c.cordon("n1", true)
	c.Succeeds(c.Start("n1", c.Plan(briefStep("drain", "{}"), briefStep("verify", "{}"))))
	c.awaitMachine("phase=READY conditions.Drained=true")

	c.Register(`{"machine_id": "misnamed", "spec": {"target_cluster_ref": "cluster-a", "ip": "127.0.0.9"}}`)
	c.Fails(c.Start("misnamed", c.Plan(briefStep("drain", "{}"))), "node n1 has the machine's address")
}

func TestKubeAControlPlaneNodeNeedsConsent(t *testing.T) {
	c := newCluster(t)
	c.paperNode("n1")
	c.patchNode("n1", `{"metadata": {"labels": {"node-role.kubernetes.io/control-plane": ""}}}`)
	plan := c.Plan(briefStep("drain", "{}"), `{"name": "rma", "rma": {}}`)
	c.Fails(c.Start("n1", plan), "control-plane node", "nothing was changed")
	if c.node("n1").Spec.Unschedulable {
		t.Fatal("the node was cordoned")
	}
	allowed := &v1.StartRunRequest{MachineId: "n1", Type: "RMA", PlanId: plan, AllowControlPlane: true}
	c.Succeeds(harness.Must(c.StartRun(c.Ctx, allowed))(t))
}

func TestKubeConditionsFollowTheCluster(t *testing.T) {
	c := newCluster(t)
	c.paperNode("n1")
	c.awaitMachine("effective_state=IN_SERVICE conditions.Drained=false")
	c.cordon("n1", true)
	c.awaitMachine("effective_state=IN_SERVICE conditions.Drained=true")

	c.kube.APIServer.Crash()
	c.Until("the outage shows", func() bool {
		status := harness.Must(c.Machines.GetMachine(c.Ctx, &v1.GetMachineRequest{MachineId: "n1"}))(t).GetStatus()
		joined := lifecycle.Condition(status, providers.InCustomerCluster)
		if !joined.GetStatus() {
			t.Fatalf("it reads as not joined: %v", joined)
		}
		return joined.GetReason() == "ClusterUnreachable"
	})
	seen := harness.Must(c.Clusters.GetCluster(c.Ctx, &v1.GetClusterRequest{ClusterId: "cluster-a"}))(t).GetReachable()
	if seen.GetReason() != "NoAnswer" {
		t.Errorf("the cluster's condition is %v", seen)
	}
	c.kube.APIServer.Relaunch()
	c.Until("the node is deleted", func() bool {
		return c.kube.CoreV1().Nodes().Delete(c.Ctx, "n1", metav1.DeleteOptions{}) == nil
	})
	c.awaitMachine("conditions.InCustomerCluster=false")
}

// nodeUserData installs the node's programs, as an operator's image or user-data would.
const nodeUserData = `#cloud-config
write_files:
- {path: /etc/sysctl.d/kube.conf, content: "net.ipv4.ip_forward = 1"}
- {path: /etc/resolv.conf, content: ""}
- {path: /etc/apt/sources.list, content: ""}
runcmd:
- python3 -c 'import urllib.request as u; u.urlretrieve("http://%s/files/node.tar.zst", "/run/node")'
- zstd -dc /run/node | tar -C / --no-overwrite-dir -xf - && rm /run/node
- sysctl -p /etc/sysctl.d/kube.conf || echo 1 >/proc/sys/net/ipv4/ip_forward
- systemctl enable kubelet && systemctl enable --now containerd
`

// samplePlan is that of the API's specification.
var samplePlan = []string{
	`{"name": "set-netboot", "timeout_seconds": 60, "max_retries": 2, "netboot": {"mode": "PXE"}}`,
	`{"name": "repave-os", "timeout_seconds": 1800, "max_retries": 1, "repave": {"image": "ubuntu-22.04"}}`,
	`{"name": "reboot", "timeout_seconds": 300, "max_retries": 2, "reboot": {"mode": "bmc"}}`,
	`{"name": "join-cluster", "timeout_seconds": 600, "max_retries": 1, "join": {"cluster_ref": "cluster-a"}}`,
	`{"name": "verify", "timeout_seconds": 300, "max_retries": 0, "verify": {"cluster_ref": "cluster-a"}}`,
}

func TestKubeLifeOfANode(t *testing.T) {
	c := newCluster(t)
	programs := harness.Must(os.ReadFile(filepath.Join(harness.Root(), "bin/lab-node")))(t)
	c.OK(os.WriteFile(c.edgeConfig.FilesDir+"/node.tar.zst", programs, 0o600))
	c.Profile(&v1.BootProfile{ProfileId: "node", Role: "lab", UserData: fmt.Sprintf(nodeUserData, c.edgeConfig.BootAddr)})
	image := harness.Must(c.Images.GetImage(c.Ctx, &v1.GetImageRequest{ImageId: lab.ImageID}))(t)
	image.ImageId = "ubuntu-22.04"
	c.addImage(image)
	m := c.add(lab.Spec{ID: "Node-1", Disks: 1, MemoryMiB: 1536})
	record := m.Record()
	record.Spec.TargetClusterRef = "cluster-a"
	record.Spec.Image = lab.ImageID
	c.RegisterMachine(record)
	byDefault := func(runType string) *v1.Run {
		t.Log(runType, "at", time.Now().Format(time.TimeOnly))
		return harness.Must(c.StartRun(c.Ctx, &v1.StartRunRequest{MachineId: m.ID, Type: runType, Ticket: "T-1"}))(t)
	}

	// The executor dies while kubeadm runs.
	run := m.run(samplePlan...)
	c.AwaitLog(run, "[preflight]")
	minted := harness.Must(c.kube.CoreV1().Secrets("kube-system").List(c.Ctx, metav1.ListOptions{}))(t).Items
	c.executor.Crash()
	c.executor.Relaunch()
	text := c.LogText(c.Succeeds(run), "")
	c.awaitMachine("phase=IN_SERVICE")
	left := harness.Must(c.kube.CoreV1().Secrets("kube-system").List(c.Ctx, metav1.ListOptions{}))(t).Items
	if len(minted) != 1 || len(left) != 0 || strings.Count(text, "This node has joined") != 1 ||
		strings.Contains(text+c.executor.Log(), string(minted[0].Data["token-secret"])) {
		t.Fatalf("%d tokens were made and %d are left; the log is:\n%s", len(minted), len(left), text)
	}

	// Joining again resets nothing.
	first := c.node("node-1")
	again := c.Succeeds(m.run(`{"name": "join", "join": {"node_labels": {"node-role.kubernetes.io/worker": ""}}}`))
	_, labelled := c.node("node-1").Labels["node-role.kubernetes.io/worker"]
	if !labelled || c.node("node-1").UID != first.UID {
		t.Fatalf("the node was replaced or not labelled:\n%s", c.LogText(again, ""))
	}

	c.addPod("app", "node-1", "")
	c.patchNode("node-1", `{"metadata": {"labels": {"team": "db"}}, `+
		`"spec": {"taints": [{"key": "dedicated", "value": "db", "effect": "NoSchedule"}]}}`)
	wantLabelAndTaint := func() {
		t.Helper()
		node := c.node("node-1")
		dedicated := corev1.Taint{Key: "dedicated", Value: "db", Effect: "NoSchedule"}
		if node.Labels["team"] != "db" || !slices.Contains(node.Spec.Taints, dedicated) {
			t.Fatalf("the node has the labels %v and the taints %v", node.Labels, node.Spec.Taints)
		}
	}
	harness.Contains(t, c.LogText(c.Succeeds(byDefault("REPAVE")), ""),
		"evicting pod default/app", "removing the old node", "This node has joined")
	second := c.node("node-1")
	if second.UID == first.UID || second.Spec.Unschedulable || len(c.pods()) > 0 ||
		!strings.HasPrefix(second.Status.NodeInfo.ContainerRuntimeVersion, "containerd://") {
		t.Fatalf("after the repave the node is %v", second)
	}
	wantLabelAndTaint()
	c.awaitMachine("phase=IN_SERVICE")

	for _, runType := range []string{"UPGRADE", "REBOOT"} {
		boot := c.node("node-1").Status.NodeInfo.BootID
		c.Succeeds(byDefault(runType))
		c.awaitMachine("phase=IN_SERVICE")
		if c.node("node-1").Status.NodeInfo.BootID == boot {
			t.Fatalf("%s passed on the old boot", runType)
		}
	}
	record.Spec.Network = staticNetwork(m, m.IP)
	c.RegisterMachine(record)
	c.Succeeds(byDefault("NET_RECONFIG"))
	c.awaitMachine("phase=IN_SERVICE")

	// An operator's own token, and an operator's cordon, which outlasts the old node.
	const token = "abcdef.0123456789abcdef"
	c.kube.Create(`{apiVersion: v1, kind: Secret, type: bootstrap.kubernetes.io/token, ` +
		`metadata: {name: bootstrap-token-abcdef, namespace: kube-system},
		stringData: {token-id: abcdef, token-secret: 0123456789abcdef, ` +
		`usage-bootstrap-authentication: "true", usage-bootstrap-signing: "true",
		auth-extra-groups: "system:bootstrappers:kubeadm:default-node-token"}}`)
	harness.Must(c.Clusters.PutCluster(c.Ctx, &v1.PutClusterRequest{Cluster: &v1.Cluster{
		ClusterId: "cluster-a", Kubeconfig: c.kube.Kubeconfig, Join: &v1.JoinMaterial{Token: token},
	}}))(t)
	c.cordon("node-1", true)
	c.Succeeds(m.run(asRoot("systemctl stop kubelet")))
	oldBoot := []byte(`{"status": {"nodeInfo": {"bootID": "old"}}}`)
	harness.Must(c.kube.CoreV1().Nodes().Patch(c.Ctx, "node-1", types.MergePatchType, oldBoot, metav1.PatchOptions{}, "status"))(t)
	harness.Contains(t, c.LogText(c.Succeeds(m.run(samplePlan[3:]...)), ""), "[reset]", "still cordoned")
	wantLabelAndTaint()
	harness.Must(c.kube.CoreV1().Secrets("kube-system").Get(c.Ctx, "bootstrap-token-abcdef", metav1.GetOptions{}))(t)

	c.Succeeds(byDefault("RMA"))
	_, err := c.kube.CoreV1().Nodes().Get(c.Ctx, "node-1", metav1.GetOptions{})
	rma := m.status().GetRma()
	if !apierrors.IsNotFound(err) || m.IsOn() || rma.GetTicket() != "T-1" || !rma.GetLeftCluster() || rma.GetErased() {
		t.Fatalf("after the RMA, the node gives %v, and the record is %v", err, rma)
	}
}
