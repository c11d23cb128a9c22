package providers

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
)

// BMCTLSConfig checks a BMC's certificate in the handshake, before any password is sent.
func BMCTLSConfig(ctx context.Context, site Site, endpoint BMCEndpoint) (*tls.Config, error) {
	config := &tls.Config{
		InsecureSkipVerify: true, // VerifyConnection does it
		VerifyConnection: func(state tls.ConnectionState) error {
			return trustBMC(ctx, site, endpoint.HostPort, state.PeerCertificates)
		},
		// The post-quantum hello is left out, since it is large enough to stall some BMCs.
		CurvePreferences: []tls.CurveID{tls.X25519, tls.CurveP256, tls.CurveP384, tls.CurveP521},
	}
	switch endpoint.Options.Get("tls") {
	case "":
	case "legacy":
		config.MinVersion = tls.VersionTLS10
		for _, suite := range slices.Concat(tls.CipherSuites(), tls.InsecureCipherSuites()) {
			if strings.Contains(suite.Name, "_AES_") {
				config.CipherSuites = append(config.CipherSuites, suite.ID)
			}
		}
	default:
		return nil, Permanent(errors.New(`the tls in spec.bmc_endpoint can only be "legacy"`))
	}
	return config, nil
}

// trustBMC takes a certificate that an authority has signed, or else the pinned one.
func trustBMC(ctx context.Context, site Site, hostPort string, chain []*x509.Certificate) error {
	host, _, err := net.SplitHostPort(hostPort)
	if err != nil {
		return err
	}
	leaf := chain[0]
	intermediates := x509.NewCertPool()
	for _, certificate := range chain[1:] {
		intermediates.AddCert(certificate)
	}
	peer := BMCPeer(hostPort)
	identity := fmt.Sprintf("sha256:%x", sha256.Sum256(leaf.Raw))
	if _, err := leaf.Verify(x509.VerifyOptions{DNSName: host, Intermediates: intermediates}); err != nil {
		return site.Trust(ctx, peer, identity)
	}
	// A signed certificate may be renewed. It is pinned too, or a self-signed one would be a first use.
	pinned, err := site.Pinned(ctx, peer)
	if err != nil {
		return err
	}
	if pinned != "" {
		return nil
	}
	return site.Trust(ctx, peer, identity)
}
