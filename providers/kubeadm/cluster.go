// Package kubeadm moves a machine in and out of a Kubernetes cluster, through the cluster's API and
// kubeadm on the machine.
package kubeadm

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"time"

	corev1 "k8s.io/api/core/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/watch"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/tools/clientcmd"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// ParseKubeconfig reads a kubeconfig that stands alone. One that would run a program or read a file is
// refused before the client library sees it, since that would happen on our servers. Errors repeat no value.
func ParseKubeconfig(text string) (*rest.Config, error) {
	config, err := clientcmd.Load([]byte(text))
	if err != nil {
		return nil, errors.New("is not a kubeconfig in YAML or JSON")
	}
	const inline = "; put the content in the kubeconfig, as kubectl config view --flatten --minify does"
	for name, user := range config.AuthInfos {
		switch {
		case user.Exec != nil || user.AuthProvider != nil:
			return nil, fmt.Errorf("the user %.100q would run a program (exec or auth-provider); "+
				"give it a service account's token or a client certificate", name)
		case user.TokenFile != "" || user.ClientCertificate != "" || user.ClientKey != "":
			return nil, fmt.Errorf("the user %.100q would read a file"+inline, name)
		}
	}
	for name, cluster := range config.Clusters {
		if cluster.CertificateAuthority != "" {
			return nil, fmt.Errorf("the cluster %.100q would read a file"+inline, name)
		}
		if u, err := url.Parse(cluster.Server); err != nil || u.User != nil || u.Host == "" {
			return nil, fmt.Errorf("the cluster %.100q must have a server such as https://host:6443, with no login in it", name)
		}
	}
	names := slices.Collect(maps.Keys(config.Contexts))
	if config.CurrentContext == "" && len(names) == 1 {
		config.CurrentContext = names[0]
	}
	if current := config.Contexts[config.CurrentContext]; current == nil || config.Clusters[current.Cluster] == nil {
		return nil, errors.New("must have a current-context that names one of its clusters")
	}
	parsed, err := clientcmd.NewNonInteractiveClientConfig(*config, "", &clientcmd.ConfigOverrides{}, nil).ClientConfig()
	if err != nil {
		return nil, errUnusableLogin
	}
	if _, err := rest.TLSConfigFor(parsed); err != nil {
		return nil, errUnusableLogin
	}
	parsed.UserAgent = manager
	parsed.QPS = 50
	parsed.Burst = 100
	parsed.WarningHandler = rest.NoWarnings{}
	return parsed, nil
}

var errUnusableLogin = errors.New("has a user, a certificate or a key that cannot be used")

// manager is the name under which the API server records our changes.
const manager = "metalrun"

// Cluster is a client of one cluster's API.
type Cluster struct {
	kubernetes.Interface
	// Spec is set also when Connect finds no kubeconfig.
	Spec *v1.Cluster
}

// Connect returns a client, or ErrNoKubeconfig. It makes no request.
func Connect(ctx context.Context, site providers.Site, id string) (c Cluster, err error) {
	c.Spec, err = site.Cluster(ctx, id)
	if err != nil {
		return c, err
	}
	if c.Spec.GetKubeconfig() == "" {
		return c, providers.ErrNoKubeconfig
	}
	config, err := ParseKubeconfig(c.Spec.GetKubeconfig())
	if err != nil {
		return c, providers.Permanent(fmt.Errorf("the kubeconfig of cluster %s %w", id, err))
	}
	c.Interface, err = kubernetes.NewForConfig(config)
	return c, err
}

// NodeState is the little that is kept of a node that a kubelet has registered.
type NodeState struct {
	Created  time.Time
	Cordoned bool
}

func stateOf(node *corev1.Node) (state NodeState, registered bool) {
	state = NodeState{Created: node.CreationTimestamp.UTC(), Cordoned: node.Spec.Unschedulable}
	registered = node.Annotations[placeholder] == "" || node.Status.NodeInfo.KubeletVersion != ""
	return state, registered
}

// WatchNodes reports all nodes, and then each change, until the watch ends.
func (c Cluster) WatchNodes(
	ctx context.Context, all func(map[string]NodeState), changed func(name string, state NodeState, exists bool),
) error {
	states, version, err := c.listNodes(ctx)
	if err != nil {
		return err
	}
	watcher, err := c.CoreV1().Nodes().Watch(ctx, metav1.ListOptions{ResourceVersion: version})
	if err != nil {
		return err
	}
	defer watcher.Stop()
	all(states)
	for event := range watcher.ResultChan() {
		if node, ok := event.Object.(*corev1.Node); ok {
			state, registered := stateOf(node)
			changed(node.Name, state, registered && event.Type != watch.Deleted)
		}
	}
	return nil
}

// listNodes returns the registered nodes by name, and the version from which a watch goes on.
func (c Cluster) listNodes(ctx context.Context) (states map[string]NodeState, version string, err error) {
	states = map[string]NodeState{}
	options := metav1.ListOptions{Limit: 500}
	for {
		bounded, cancel := context.WithTimeout(ctx, 30*time.Second)
		page, err := c.CoreV1().Nodes().List(bounded, options)
		cancel()
		if err != nil {
			return nil, "", err
		}
		for i := range page.Items {
			node := &page.Items[i]
			if state, registered := stateOf(node); registered {
				states[node.Name] = state
			}
		}
		if page.Continue == "" {
			return states, page.ResourceVersion, nil
		}
		options.Continue = page.Continue
	}
}
