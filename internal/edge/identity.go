package edge

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"encoding/pem"
	"io"
	"path/filepath"
	"slices"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// identity is what the edge shows to installers, and what it checks theirs against.
type identity struct {
	// pin goes into the installer's boot script.
	pin string
	tls *tls.Config
}

func (e *edge) identityPath() string { return filepath.Join(e.DataDir, "identity.pem") }

// renewIdentity gets a new key signed. The authority is new too if the database was replaced.
func (e *edge) renewIdentity(ctx context.Context, disk *diskCopy) error {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return err
	}
	public, err := x509.MarshalPKIXPublicKey(key.Public())
	if err != nil {
		return err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, streamSilence)
	defer cancel()
	issued, err := e.api.IssueEdgeCertificate(ctx, &v1.IssueEdgeCertificateRequest{PublicKey: public})
	if err != nil {
		return err
	}
	text := slices.Concat(
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: issued.GetCertificate()}),
		pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: issued.GetAuthority()}),
		pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private}))
	id, err := parseIdentity(text)
	if err != nil {
		return err
	}
	e.identity.Store(id)
	err = disk.replace(e.identityPath(), func(w io.Writer) error {
		_, err := w.Write(text)
		return err
	})
	if err != nil {
		e.log.Warn("could not save the edge's certificate", "error", err)
	}
	return nil
}

func parseIdentity(text []byte) (*identity, error) {
	pair, err := tls.X509KeyPair(text, text)
	if err != nil {
		return nil, err
	}
	authority, err := x509.ParseCertificate(pair.Certificate[len(pair.Certificate)-1])
	if err != nil {
		return nil, err
	}
	pin := sha256.Sum256(authority.RawSubjectPublicKeyInfo)
	signers := x509.NewCertPool()
	signers.AddCert(authority)
	config := &tls.Config{
		Certificates: []tls.Certificate{pair},
		MinVersion:   tls.VersionTLS13,
		NextProtos:   []string{"h2"},
		// An installer has no certificate until it has enrolled.
		ClientAuth: tls.VerifyClientCertIfGiven,
		ClientCAs:  signers,
	}
	return &identity{pin: hex.EncodeToString(pin[:]), tls: config}, nil
}
