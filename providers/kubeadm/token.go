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
	return strings.ToLower(base32.StdEncoding.EncodeToString(digest[:])[:bootstrapapi.BootstrapTokenIDBytes])
}

// material fills in whatever the operator has not given.
func (m member) material(ctx context.Context, job providers.Job) (*v1.JoinMaterial, error) {
	material, minted := cmp.Or(proto.CloneOf(m.Spec.GetJoin()), &v1.JoinMaterial{}), m.Spec.GetJoin().GetToken() == ""
	if !minted && material.GetApiServerEndpoint() != "" && len(material.GetCaCertHashes()) > 0 {
		return material, nil
	}
	var err error
	if minted {
		if material.Token, err = m.mintToken(ctx, job); err != nil {
			return nil, err
		}
	}
	var info *corev1.ConfigMap
	err = await(ctx, job, func() error {
		info, err = m.CoreV1().ConfigMaps(metav1.NamespacePublic).Get(ctx, bootstrapapi.ConfigMapClusterInfo, metav1.GetOptions{})
		if err == nil && minted && info.Data[bootstrapapi.JWSSignatureKeyPrefix+tokenID(job)] == "" {
			return errors.New("the controller manager's bootstrapsigner has not signed cluster-info for the token")
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return material, describe(material, info.Data[bootstrapapi.KubeConfigKey])
}

// describe takes the API server's address and the pins of its authorities from cluster-info.
func describe(material *v1.JoinMaterial, clusterInfo string) error {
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
	material.ApiServerEndpoint = cmp.Or(material.GetApiServerEndpoint(), net.JoinHostPort(server.Hostname(), cmp.Or(server.Port(), "443")))
	if len(material.GetCaCertHashes()) == 0 {
		for _, authority := range authorities {
			material.CaCertHashes = append(material.CaCertHashes, fmt.Sprintf("sha256:%x", sha256.Sum256(authority.RawSubjectPublicKeyInfo)))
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
	id, secret := tokenID(job), strings.ToLower(base32.StdEncoding.EncodeToString(key))
	_, err = m.CoreV1().Secrets(metav1.NamespaceSystem).Create(ctx, &corev1.Secret{
		ObjectMeta: metav1.ObjectMeta{Name: bootstrapapi.BootstrapTokenSecretPrefix + id}, Type: bootstrapapi.SecretTypeBootstrapToken,
		StringData: map[string]string{
			bootstrapapi.BootstrapTokenIDKey: id, bootstrapapi.BootstrapTokenSecretKey: secret,
			bootstrapapi.BootstrapTokenDescriptionKey:      "metalrun is joining " + m.name,
			bootstrapapi.BootstrapTokenExpirationKey:       time.Now().Add(tokenLife).UTC().Format(time.RFC3339),
			bootstrapapi.BootstrapTokenUsageAuthentication: "true", bootstrapapi.BootstrapTokenUsageSigningKey: "true",
			bootstrapapi.BootstrapTokenExtraGroupsKey: "system:bootstrappers:kubeadm:default-node-token",
		},
	}, metav1.CreateOptions{})
	if apierrors.IsAlreadyExists(err) {
		err = nil
	}
	return id + "." + secret, err
}

func (m member) deleteToken(ctx context.Context, job providers.Job) {
	if _, started := job.Recall(joining); !started || m.Spec.GetJoin().GetToken() != "" {
		return
	}
	err := m.CoreV1().Secrets(metav1.NamespaceSystem).Delete(ctx, bootstrapapi.BootstrapTokenSecretPrefix+tokenID(job), metav1.DeleteOptions{})
	if err != nil && !apierrors.IsNotFound(err) {
		job.Logf("could not delete the bootstrap token %s, which expires within %s: %v", tokenID(job), tokenLife, err)
	}
}
