package kubeadm

import (
	"cmp"
	"context"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/base32"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/url"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"
	corev1 "k8s.io/api/core/v1"
	apierrors "k8s.io/apimachinery/pkg/api/errors"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/client-go/tools/clientcmd"
	"k8s.io/client-go/util/cert"
	bootstrapapi "k8s.io/cluster-bootstrap/token/api"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// tokenLife bounds a token that a crash leaves behind.
const tokenLife = 15 * time.Minute

// tokenID follows from the job, so that a successor finds the token and no checkpoint holds it.
func tokenID(job providers.Job) string {
	digest := sha256.Sum256([]byte(job.ID()))
	encoded := base32.StdEncoding.EncodeToString(digest[:])
	return strings.ToLower(encoded[:bootstrapapi.BootstrapTokenIDBytes])
}

// joinMaterial fills in whatever the operator has not given.
func (m member) joinMaterial(ctx context.Context, job providers.Job) (*v1.JoinMaterial, error) {
	material := cmp.Or(proto.CloneOf(m.Spec.GetJoin()), &v1.JoinMaterial{})
	needsToken := material.GetToken() == ""
	if !needsToken && material.GetApiServerEndpoint() != "" && len(material.GetCaCertHashes()) > 0 {
		return material, nil
	}
	if needsToken {
		token, err := m.mintToken(ctx, job)
		if err != nil {
			return nil, err
		}
		material.Token = token
	}

	var clusterInfo string
	err := await(ctx, job, func() error {
		info, err := m.CoreV1().ConfigMaps(metav1.NamespacePublic).Get(ctx, bootstrapapi.ConfigMapClusterInfo, metav1.GetOptions{})
		if err != nil {
			return err
		}
		if needsToken && info.Data[bootstrapapi.JWSSignatureKeyPrefix+tokenID(job)] == "" {
			return errors.New("the controller manager's bootstrapsigner has not signed cluster-info for the token")
		}
		clusterInfo = info.Data[bootstrapapi.KubeConfigKey]
		return nil
	})
	if err != nil {
		return nil, err
	}
	if err := fillFromClusterInfo(material, clusterInfo); err != nil {
		return nil, err
	}
	return material, nil
}

// fillFromClusterInfo takes the API server's address and the pins of its authorities from cluster-info.
func fillFromClusterInfo(material *v1.JoinMaterial, clusterInfo string) error {
	config, err := clientcmd.Load([]byte(clusterInfo))
	if err != nil || len(config.Clusters) != 1 {
		return providers.Permanent(errors.New("kube-public/cluster-info does not describe one cluster; give the cluster join material"))
	}
	cluster := slices.Collect(maps.Values(config.Clusters))[0]
	server, urlErr := url.Parse(cluster.Server)
	authorities, certErr := cert.ParseCertsPEM(cluster.CertificateAuthorityData)
	if err := errors.Join(urlErr, certErr); err != nil {
		return providers.Permanent(fmt.Errorf("kube-public/cluster-info: %w", err))
	}
	advertised := net.JoinHostPort(server.Hostname(), cmp.Or(server.Port(), "443"))
	material.ApiServerEndpoint = cmp.Or(material.GetApiServerEndpoint(), advertised)
	if len(material.GetCaCertHashes()) == 0 {
		for _, authority := range authorities {
			pin := fmt.Sprintf("sha256:%x", sha256.Sum256(authority.RawSubjectPublicKeyInfo))
			material.CaCertHashes = append(material.CaCertHashes, pin)
		}
	}
	return nil
}

// mintToken makes the job's token. Reading one back after a takeover would need the right to read every
// secret of kube-system, so its secret half is derived from the job and the site's own key.
func (m member) mintToken(ctx context.Context, job providers.Job) (string, error) {
	own, err := m.Site.Credential(ctx, providers.OwnCredential)
	if err != nil {
		return "", err
	}
	key, err := hkdf.Key(sha256.New, []byte(own.GetPrivateKey()), nil, "metalrun bootstrap token "+job.ID(), 10)
	if err != nil {
		return "", err
	}
	id := tokenID(job)
	secret := strings.ToLower(base32.StdEncoding.EncodeToString(key))
	token := &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Name: bootstrapapi.BootstrapTokenSecretPrefix + id},
		Type:       bootstrapapi.SecretTypeBootstrapToken,
		StringData: map[string]string{
			bootstrapapi.BootstrapTokenIDKey:               id,
			bootstrapapi.BootstrapTokenSecretKey:           secret,
			bootstrapapi.BootstrapTokenDescriptionKey:      "metalrun is joining " + m.name,
			bootstrapapi.BootstrapTokenExpirationKey:       time.Now().Add(tokenLife).UTC().Format(time.RFC3339),
			bootstrapapi.BootstrapTokenUsageAuthentication: "true",
			bootstrapapi.BootstrapTokenUsageSigningKey:     "true",
			bootstrapapi.BootstrapTokenExtraGroupsKey:      "system:bootstrappers:kubeadm:default-node-token",
		},
	}
	_, err = m.CoreV1().Secrets(metav1.NamespaceSystem).Create(ctx, token, metav1.CreateOptions{})
	if err != nil && !apierrors.IsAlreadyExists(err) {
		return "", err
	}
	return id + "." + secret, nil
}

func (m member) deleteToken(ctx context.Context, job providers.Job) {
	_, started := job.Recall(joining)
	if !started || m.Spec.GetJoin().GetToken() != "" {
		return
	}
	name := bootstrapapi.BootstrapTokenSecretPrefix + tokenID(job)
	err := m.CoreV1().Secrets(metav1.NamespaceSystem).Delete(ctx, name, metav1.DeleteOptions{})
	if err != nil && !apierrors.IsNotFound(err) {
		job.Logf("could not delete the bootstrap token %s, which expires within %s: %v", tokenID(job), tokenLife, err)
	}
}
