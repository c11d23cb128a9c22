package secrets

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"slices"
	"time"

	"github.com/metalrun/metalrun/internal/fault"
)

// edgeName is the name in every edge's certificate, whatever address it is reached at.
const edgeName = "metalrun-edge"

// Authority signs the certificates with which edges and installers know each other. There is one per
// site, so that an installer may get its script from one edge and its task from another.
type Authority struct {
	pair tls.Certificate
}

// NewAuthorityPEM returns the certificate and key of a new authority.
func NewAuthorityPEM() ([]byte, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	template := newTemplate("metalrun site authority", 100*year)
	template.IsCA = true
	template.BasicConstraintsValid = true
	template.MaxPathLenZero = true
	template.KeyUsage = x509.KeyUsageCertSign
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	certPEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER})
	keyPEM := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})
	return slices.Concat(certPEM, keyPEM), nil
}

// ParseAuthority reads what NewAuthorityPEM returned.
func ParseAuthority(text []byte) (*Authority, error) {
	pair, err := tls.X509KeyPair(text, text)
	if err != nil {
		return nil, err
	}
	return &Authority{pair}, nil
}

// Certificate returns the authority's own certificate, in DER.
func (a *Authority) Certificate() []byte { return a.pair.Leaf.Raw }

// SignEdge returns a server certificate for a PKIX public key.
func (a *Authority) SignEdge(publicKey []byte) ([]byte, error) {
	template := newTemplate(edgeName, year)
	template.DNSNames = []string{edgeName}
	template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
	return a.sign(template, publicKey)
}

// SignInstaller returns a client certificate that names an attempt. It outlasts the longest step, and
// is of no use once the attempt is over.
func (a *Authority) SignInstaller(attemptID string, publicKey []byte) ([]byte, error) {
	template := newTemplate(attemptID, year/12)
	template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}
	return a.sign(template, publicKey)
}

// CheckPublicKey refuses a key that could not be signed.
func CheckPublicKey(publicKey []byte) error {
	_, err := parsePublicKey(publicKey)
	return err
}

func parsePublicKey(der []byte) (any, error) {
	key, err := x509.ParsePKIXPublicKey(der)
	if err != nil {
		return nil, fault.Invalid("public_key", "is not a PKIX public key in DER")
	}
	return key, nil
}

func (a *Authority) sign(template *x509.Certificate, publicKey []byte) ([]byte, error) {
	key, err := parsePublicKey(publicKey)
	if err != nil {
		return nil, err
	}
	der, err := x509.CreateCertificate(rand.Reader, template, a.pair.Leaf, key, a.pair.PrivateKey)
	if err != nil {
		return nil, fault.Invalid("public_key", "cannot be signed: %v", err)
	}
	return der, nil
}

const year = 365 * 24 * time.Hour

func newTemplate(name string, life time.Duration) *x509.Certificate {
	return &x509.Certificate{
		Subject:   pkix.Name{CommonName: name},
		NotBefore: time.Now().Add(-24 * time.Hour), // clocks differ
		NotAfter:  time.Now().Add(life),
		KeyUsage:  x509.KeyUsageDigitalSignature,
	}
}
