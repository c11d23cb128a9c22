package kubeadm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/kubectl/pkg/drain"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// deadNodeGrace is how long past its grace period a pod on a node that is not ready is waited for.
// Nothing would ever finish its deletion.
const deadNodeGrace = 10

// Drain cordons the node and evicts its pods. It never deletes a pod that a budget protects.
func (n *Node) Drain(ctx context.Context, job providers.Job, clusterID string, consent *v1.DrainConsent) (wasNode bool, err error) {
	err = n.inCluster(ctx, clusterID, func(m member) error {
		if err := job.Record(ctx, "drain", ""); err != nil {
			return err
		}
		isSchedulable := func(node *corev1.Node) bool { return !node.Spec.Unschedulable }
		node, err := m.setCordon(ctx, true, isSchedulable)
		if err != nil {
			return err
		}
		if node == nil {
			return m.checkNotUnderAnotherName(ctx)
		}
		wasNode = true
		job.Logf("node %s is cordoned", m.name)
		return m.evictPods(ctx, job, node, consent)
	})
	return wasNode, err
}

func (m member) evictPods(ctx context.Context, job providers.Job, node *corev1.Node, consent *v1.DrainConsent) error {
	evictions := &evictions{member: m, ctx: ctx, job: job, waiting: map[string]string{}}
	clusterConsent := m.Spec.GetDrainConsent()
	helper := &drain.Helper{
		Ctx:                  ctx,
		Client:               m.Interface,
		GracePeriodSeconds:   -1,
		IgnoreAllDaemonSets:  true,
		EvictErrorRetryDelay: time.Second,
		DeleteEmptyDirData:   consent.GetDeleteEmptydirData() || clusterConsent.GetDeleteEmptydirData(),
		Force:                consent.GetEvictUnmanagedPods() || clusterConsent.GetEvictUnmanagedPods(),
		Out:                  io.Discard,
		ErrOut:               io.Discard,

		OnPodDeletionOrEvictionStarted:  evictions.tried,
		OnPodDeletionOrEvictionFinished: evictions.finished,
	}
	if up, _ := ready(node); !up {
		helper.SkipWaitForDeleteTimeoutSeconds = deadNodeGrace
	}

	pods, refusals := helper.GetPodsForDeletion(m.name)
	refusal := errors.Join(refusals...)
	if pods == nil {
		return refusal
	}
	if len(refusals) > 0 {
		return providers.Permanent(errors.New(inOurWords.Replace(refusal.Error())))
	}
	err := helper.DeleteOrEvictPods(pods.Pods())
	if err == nil {
		return nil
	}
	if unfinished := evictions.unfinished(); unfinished != nil {
		return unfinished
	}
	return err
}

// inOurWords turns kubectl's flags into our fields.
var inOurWords = strings.NewReplacer(
	"use --force", "set evict_unmanaged_pods in the step or the cluster",
	"use --delete-emptydir-data", "set delete_emptydir_data in the step or the cluster",
)

// checkNotUnderAnotherName keeps a machine that serves from passing for one that does not.
func (m member) checkNotUnderAnotherName(ctx context.Context) error {
	endpoint, _ := providers.ParseSSHEndpoint(m.Machine.GetSpec().GetSshEndpoint())
	host, _, _ := net.SplitHostPort(endpoint)
	nodes, err := m.CoreV1().Nodes().List(ctx, metav1.ListOptions{ResourceVersion: "0"})
	if err != nil {
		return err
	}
	for _, node := range nodes.Items {
		if up, _ := ready(&node); !up {
			continue
		}
		for _, address := range node.Status.Addresses {
			isOwn := address.Address == host || address.Address == m.Machine.GetSpec().GetIp()
			if address.Address != "" && isOwn {
				return providers.Permanent(fmt.Errorf("there is no node %s, but node %s has the machine's address %s; "+
					"set spec.hostname to that name", m.name, node.Name, address.Address))
			}
		}
	}
	return nil
}

// evictions keeps track of the pods that have yet to go, and why.
type evictions struct {
	member
	ctx context.Context
	job providers.Job

	mu      sync.Mutex
	waiting map[string]string
}

const terminating = "it has not finished terminating"

// tried is called before each try. A second one means that the first was refused.
func (e *evictions) tried(pod *corev1.Pod, _ bool) {
	name := pod.Namespace + "/" + pod.Name
	e.mu.Lock()
	defer e.mu.Unlock()
	before, again := e.waiting[name]
	if !again {
		e.job.Logf("evicting pod %s", name)
		e.waiting[name] = terminating
		return
	}
	why := e.whyStillThere(pod, before)
	if why != before && why != terminating {
		e.job.Logf("pod %s is blocked: %s", name, why)
	}
	e.waiting[name] = why
}

// whyStillThere asks by a dry run of the eviction. If that tells nothing, the reason stays what it was before.
func (e *evictions) whyStillThere(pod *corev1.Pod, before string) string {
	dryRun := &policyv1.Eviction{
		ObjectMeta:    metav1.ObjectMeta{Namespace: pod.Namespace, Name: pod.Name},
		DeleteOptions: &metav1.DeleteOptions{DryRun: []string{metav1.DryRunAll}},
	}
	err := e.PolicyV1().Evictions(pod.Namespace).Evict(e.ctx, dryRun)
	if cause, ok := apierrors.StatusCause(err, policyv1.DisruptionBudgetCause); ok {
		return cause.Message
	}
	if err != nil {
		return before
	}
	return terminating
}

func (e *evictions) finished(pod *corev1.Pod, _ bool, err error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if err == nil {
		delete(e.waiting, pod.Namespace+"/"+pod.Name)
	}
}

// unfinished names the pods that were still there when the time ran out.
func (e *evictions) unfinished() error {
	var pods []string
	for _, name := range slices.Sorted(maps.Keys(e.waiting)) {
		pods = append(pods, fmt.Sprintf("pod %s (%s)", name, e.waiting[name]))
	}
	if e.ctx.Err() == nil || len(pods) == 0 {
		return nil
	}
	return fmt.Errorf("%w while waiting for %s", context.Cause(e.ctx), strings.Join(pods, ", "))
}
