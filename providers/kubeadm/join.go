package kubeadm

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/util/validation"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
)

// The checkpoints of a join.
const (
	// removing means that the old Node is being removed, and holds whether it had an operator's cordon.
	removing = "kubeadm-removing"
	// joining means that kubeadm may have been started.
	joining = "kubeadm-joining"
)

// Join runs kubeadm on the machine, unless this OS is a node already.
func (n *Node) Join(ctx context.Context, job providers.Job, req providers.Joining) error {
	cluster, err := Connect(ctx, n.Site, req.ClusterID)
	hasAPI := err == nil
	if !hasAPI && !errors.Is(err, providers.ErrNoKubeconfig) {
		return explain(ctx, req.ClusterID, err)
	}
	m := member{n, cluster, NodeName(n.Machine)}
	if problems := validation.IsDNS1123Subdomain(m.name); len(problems) > 0 {
		return providers.Permanent(fmt.Errorf("%q cannot be the name of a node; set spec.hostname", m.name))
	}
	if !hasAPI {
		err = m.runKubeadm(ctx, job, req, m.Spec.GetJoin())
		return explain(ctx, req.ClusterID, err)
	}
	if err := m.joinOnce(ctx, job, req); err != nil {
		return explain(ctx, req.ClusterID, err)
	}
	m.deleteToken(ctx, job)
	err = await(ctx, job, func() error { return m.applyKept(ctx, req.Kept, req.Spec.GetNodeLabels()) })
	return explain(ctx, req.ClusterID, err)
}

func (m member) joinOnce(ctx context.Context, job providers.Job, req providers.Joining) error {
	if _, started := job.Recall(joining); !started {
		joined, err := m.clearTheWay(ctx, job, req.Kept)
		if err != nil {
			return err
		}
		if joined {
			return nil
		}
		if err := job.Record(ctx, joining, ""); err != nil {
			return err
		}
	}
	material, err := m.joinMaterial(ctx, job)
	if err != nil {
		return err
	}
	return m.runKubeadm(ctx, job, req, material)
}

// placeholder marks a Node that we made to carry a cordon over, until a kubelet takes it.
const placeholder = "metalrun.io/cordon-kept"

// clearTheWay removes the Node of an earlier OS, or reports that the Node is this one's.
func (m member) clearTheWay(ctx context.Context, job providers.Job, kept *v1.KeptNode) (joined bool, err error) {
	old, err := m.node(ctx)
	if err != nil {
		return false, err
	}
	if old != nil {
		joined, err := m.isThisOS(ctx, job, old)
		if err != nil {
			return false, err
		}
		if joined {
			return true, nil
		}
		if err := m.removeOldNode(ctx, job, old); err != nil {
			return false, err
		}
	}
	if cordoned, _ := job.Recall(removing); cordoned != "true" {
		return false, nil
	}
	job.Logf("the old node had a cordon that metalrun did not set, so the new one starts with it")
	carrier := &corev1.Node{
		ObjectMeta: metav1.ObjectMeta{Name: m.name, Annotations: map[string]string{placeholder: "true"}},
		Spec:       corev1.NodeSpec{Unschedulable: true, Taints: taintsOf(kept)},
	}
	_, err = m.CoreV1().Nodes().Create(ctx, carrier, metav1.CreateOptions{FieldManager: placeholder})
	return false, err
}

func (m member) removeOldNode(ctx context.Context, job providers.Job, old *corev1.Node) error {
	if _, resumed := job.Recall(removing); !resumed {
		operatorsCordon := old.Spec.Unschedulable && !cordonIsOurs(old)
		if err := job.Record(ctx, removing, strconv.FormatBool(operatorsCordon)); err != nil {
			return err
		}
	}
	job.Logf("removing the old node %s", m.name)
	onlyThatOne := metav1.NewPreconditionDeleteOptions(string(old.UID))
	return m.CoreV1().Nodes().Delete(ctx, m.name, *onlyThatOne)
}

// isThisOS reports whether a Node was registered by the OS that the machine runs now. A Node whose kubelet
// is alive and is another OS belongs to some other machine, and is an error.
func (m member) isThisOS(ctx context.Context, job providers.Job, node *corev1.Node) (bool, error) {
	boot, err := m.OS.BootID(ctx)
	if err != nil {
		return false, err
	}
	lastBeat, err := m.heartbeat(ctx)
	if err != nil {
		return false, err
	}
	alive := false
	if node.Status.NodeInfo.BootID != boot {
		alive, err = m.beatsAgain(ctx, lastBeat)
		if err != nil {
			return false, err
		}
	}
	if alive {
		// A kubelet that has just rebooted reports its new boot id as it renews its lease.
		node, err = m.CoreV1().Nodes().Get(ctx, m.name, metav1.GetOptions{})
		if err != nil {
			return false, err
		}
	}
	switch {
	case node.Status.NodeInfo.BootID == boot:
		job.Logf("the machine is already the node %s", m.name)
		return true, nil
	case alive:
		return false, fmt.Errorf("the node %s is alive, and is not this boot of the machine; "+
			"if it is another machine, change spec.hostname", m.name)
	}
	return false, nil
}

// beatsAgain reports whether the node's kubelet renews its lease, as a living one does every 10 seconds.
func (m member) beatsAgain(ctx context.Context, lastBeat time.Time) (bool, error) {
	silence := time.Since(lastBeat)
	if silence >= 10*time.Minute {
		return false, nil
	}
	limit := min(time.Minute-silence, 15*time.Second)
	return loop.Poll(ctx, limit, func() (bool, error) {
		beat, err := m.heartbeat(ctx)
		return !beat.Equal(lastBeat), err
	})
}

// joinScript keeps the token out of every command line, and out of the output. It resets only what an
// earlier join of ours to this same cluster has left. kubeadm refuses to join over anything else.
const joinScript = `set -eu
cluster=%s trust_record=%t record=/var/lib/metalrun/kubeadm
command -v kubeadm >/dev/null || { echo "kubeadm is not installed; the image or its user-data must bring it, ` +
	`the kubelet and a container runtime" >&2; exit 127; }
case $(cat $record 2>/dev/null) in
"joined $cluster") ! $trust_record || { echo "this OS has already joined"; exit 0; }; kubeadm reset --force 2>&1 ;;
"joining $cluster") kubeadm reset --force 2>&1 ;;
esac
version=v1beta4
case $(kubeadm version -o short) in v1.2?.* | v1.30.*) version=v1beta3 ;; esac
work=$(mktemp -d); trap 'rm -rf "$work"' EXIT; trap 'exit 143' TERM
{ echo "apiVersion: kubeadm.k8s.io/$version"; cat <<'END'
%s
END
} >"$work/join.yaml"
mkdir -p "${record%%/*}"
[ -e /etc/kubernetes/kubelet.conf ] || echo "joining $cluster" >$record
{ kubeadm join --config "$work/join.yaml" && touch "$work/joined"; } 2>&1 | sed -uE 's/[a-z0-9]{6}\.[a-z0-9]{16}/[token]/g'
[ -e "$work/joined" ] && echo "joined $cluster" >$record
`

func (m member) runKubeadm(ctx context.Context, job providers.Job, req providers.Joining, material *v1.JoinMaterial) error {
	list := func(items []string) []byte {
		text, _ := json.Marshal(append([]string{}, items...)) // cannot fail for this type
		return text
	}
	// The kubelet registers with these, so no pod gets in before them.
	taints, err := json.Marshal(taintsOf(req.Kept))
	if err != nil {
		return err
	}
	config := fmt.Sprintf("kind: JoinConfiguration\n"+
		"discovery: {bootstrapToken: {apiServerEndpoint: %q, token: %q, caCertHashes: %s}}\n"+
		"nodeRegistration: {name: %q, ignorePreflightErrors: %s, taints: %s}",
		material.GetApiServerEndpoint(), material.GetToken(), list(material.GetCaCertHashes()),
		m.name, list(req.Spec.GetIgnorePreflightErrors()), taints)
	// With no API to ask, the host's own record must say whether it has joined.
	trustRecord := m.Interface == nil
	script := fmt.Sprintf(joinScript, req.ClusterID, trustRecord, config)
	code, err := m.OS.Run(ctx, job, providers.Command{Script: script, Sudo: true, Stdout: req.Stdout, Stderr: req.Stderr})
	switch {
	case err != nil:
		return err
	case code == 0:
		return nil
	case code == 127:
		return providers.Permanent(fmt.Errorf("kubeadm is not installed on machine %s", m.Machine.GetMachineId()))
	}
	return fmt.Errorf("kubeadm join failed on machine %s; its output is in the run's log", m.Machine.GetMachineId())
}

// StopJoin ends kubeadm, and deletes the token that was made for it.
func (n *Node) StopJoin(ctx context.Context, job providers.Job, clusterID string) error {
	_ = n.inCluster(ctx, clusterID, func(m member) error { // with no API, no token was made
		m.deleteToken(ctx, job)
		return nil
	})
	return n.OS.Stop(ctx, job, providers.Command{Sudo: true})
}
