package harness

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	authenticationv1 "k8s.io/api/authentication/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	kubeyaml "k8s.io/apimachinery/pkg/util/yaml"
	"k8s.io/client-go/dynamic"
	"k8s.io/client-go/kubernetes"
	"k8s.io/client-go/rest"
	"k8s.io/client-go/restmapper"
	"k8s.io/client-go/tools/clientcmd"

	"github.com/metalrun/metalrun/internal/lab/subprocess"
)

// Kube is a real Kubernetes control plane, set up by kubeadm's own phases. It has no scheduler.
type Kube struct {
	// Interface is an admin's client.
	kubernetes.Interface
	// Kubeconfig has only the rights of deploy/kubernetes/cluster-rbac.yaml.
	Kubeconfig string
	// Endpoint is host:port.
	Endpoint  string
	APIServer *Server

	site  *Site
	admin *rest.Config
}

// KubePrograms is the folder that "make lab-kube" fills.
func KubePrograms() string { return filepath.Join(Root(), "bin/kube") }

// Kubernetes starts etcd, an API server on an address of this host, and a controller manager.
func (s *Site) Kubernetes(host string) *Kube {
	s.Helper()
	dir := s.TempDir()
	port := Must(subprocess.FreePort())(s)
	etcd := "http://" + FreeAddr(s)
	k := &Kube{site: s, Endpoint: fmt.Sprint(host, ":", port)}
	kubeadm := func(args ...string) string {
		output, err := exec.Command(KubePrograms()+"/kubeadm", args...).CombinedOutput()
		if err != nil {
			s.Fatalf("kubeadm %v: %v: %s", args, err, output)
		}
		return string(output)
	}
	version := strings.TrimSpace(kubeadm("version", "-o", "short"))
	configWith := func(certificates string) string {
		return s.File("kubeadm.yaml", fmt.Sprintf(`# kubeadm would take a document that starts with a brace for JSON.
{apiVersion: kubeadm.k8s.io/v1beta4, kind: InitConfiguration, localAPIEndpoint: {advertiseAddress: %q, bindPort: %d},
 nodeRegistration: {name: control, criSocket: "unix:///run/containerd/containerd.sock"}}
---
#
{apiVersion: kubeadm.k8s.io/v1beta4, kind: ClusterConfiguration, kubernetesVersion: %s, `+
			`certificatesDir: %q, encryptionAlgorithm: ECDSA-P256}
`, host, port, version, certificates))
	}
	config := configWith(dir)
	kubeadm("init", "phase", "certs", "all", "--config", config)
	kubeadm("init", "phase", "kubeconfig", "super-admin", "--config", config, "--kubeconfig-dir", dir)
	admin := dir + "/super-admin.conf"

	peer := "http://" + FreeAddr(s)
	s.launch("", "etcd", "--data-dir", dir+"/etcd", "--listen-client-urls", etcd, "--advertise-client-urls", etcd,
		"--listen-peer-urls", peer, "--initial-advertise-peer-urls", peer, "--initial-cluster", "default="+peer)
	k.APIServer = s.launch("", KubePrograms()+"/kube-apiserver",
		"--etcd-servers="+etcd, "--bind-address="+host, "--advertise-address="+host, fmt.Sprint("--secure-port=", port),
		"--tls-cert-file="+dir+"/apiserver.crt", "--tls-private-key-file="+dir+"/apiserver.key",
		"--client-ca-file="+dir+"/ca.crt", "--authorization-mode=Node,RBAC",
		"--enable-admission-plugins=NodeRestriction", "--enable-bootstrap-token-auth",
		"--service-account-issuer=https://test", "--service-account-key-file="+dir+"/sa.pub",
		"--service-account-signing-key-file="+dir+"/sa.key",
		"--service-cluster-ip-range=10.96.0.0/12", "--disable-admission-plugins=ServiceAccount")
	k.admin = Must(clientcmd.BuildConfigFromFlags("", admin))(s)
	k.admin.QPS = -1
	k.Interface = Must(kubernetes.NewForConfig(k.admin))(s)
	s.OK(k.APIServer.Await(s.Ctx, func() error {
		return k.Discovery().RESTClient().Get().AbsPath("/readyz").Do(s.Ctx).Error()
	}))
	s.launch("", KubePrograms()+"/kube-controller-manager", "--kubeconfig="+admin, "--secure-port=0", "--leader-elect=false",
		"--controllers=bootstrapsigner,tokencleaner,csrapproving,csrsigning,disruption,garbagecollector",
		"--cluster-signing-cert-file="+dir+"/ca.crt", "--cluster-signing-key-file="+dir+"/ca.key")
	// Nodes read the uploaded configuration, and look for the CA where it says.
	kubeadm("init", "phase", "upload-config", "all", "--config", configWith("/etc/kubernetes/pki"), "--kubeconfig", admin)
	kubeadm("init", "phase", "bootstrap-token", "--config", config, "--kubeconfig", admin)
	s.OK(k.CoreV1().Secrets("kube-system").DeleteCollection(s.Ctx, metav1.DeleteOptions{}, metav1.ListOptions{}))

	rbac := Must(os.ReadFile(filepath.Join(Root(), "deploy/kubernetes/cluster-rbac.yaml")))(s)
	k.Create(string(rbac))
	accounts := k.CoreV1().ServiceAccounts("kube-system")
	token := Must(accounts.CreateToken(s.Ctx, "metalrun", &authenticationv1.TokenRequest{}, metav1.CreateOptions{}))(s)
	k.Kubeconfig = fmt.Sprintf(`{clusters: [{name: c, cluster: {server: "https://%s", certificate-authority-data: %s}}],
		users: [{name: u, user: {token: %s}}], contexts: [{name: c, context: {cluster: c, user: u}}]}`,
		k.Endpoint, base64.StdEncoding.EncodeToString(k.admin.CAData), token.Status.Token)
	return k
}

// Create makes the objects of some YAML documents. An unknown field is an error.
func (k *Kube) Create(documents string) {
	s := k.site
	s.Helper()
	mapper := restmapper.NewDiscoveryRESTMapper(Must(restmapper.GetAPIGroupResources(k.Discovery()))(s))
	for document := range strings.SplitSeq(documents, "\n---\n") {
		var object unstructured.Unstructured
		s.OK(kubeyaml.Unmarshal([]byte(document), &object.Object))
		if object.Object == nil {
			continue
		}
		kind := Must(mapper.RESTMapping(object.GroupVersionKind().GroupKind(), object.GroupVersionKind().Version))(s)
		if kind.Scope.Name() == "namespace" {
			object.SetNamespace(cmp.Or(object.GetNamespace(), "default"))
		}
		Must(dynamic.NewForConfigOrDie(k.admin).Resource(kind.Resource).Namespace(object.GetNamespace()).
			Create(s.Ctx, &object, metav1.CreateOptions{FieldValidation: metav1.FieldValidationStrict}))(s)
	}
}
