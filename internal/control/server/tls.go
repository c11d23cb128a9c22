package server

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"sync"
	"time"
)

// certificates is the API's TLS, read again whenever its files change.
type certificates struct {
	certFile, keyFile, clientCAFile string
	log                             *slog.Logger

	mu        sync.Mutex
	checkedAt time.Time
	content   pemFiles
	current   *tls.Config
}

// pemFiles is what the files hold.
type pemFiles struct{ cert, key, clientCA []byte }

func (f pemFiles) equal(other pemFiles) bool {
	return bytes.Equal(f.cert, other.cert) && bytes.Equal(f.key, other.key) && bytes.Equal(f.clientCA, other.clientCA)
}

// tls returns the API's TLS settings, or nil for plain text.
func (c Config) tls(log *slog.Logger) (*tls.Config, error) {
	if c.TLSCertFile == "" && c.TLSKeyFile == "" && c.TLSClientCAFile == "" {
		return nil, c.checkPlaintext()
	}
	if c.TLSCertFile == "" || c.TLSKeyFile == "" {
		return nil, errors.New("TLS needs both --tls-cert-file and --tls-key-file")
	}
	certs := &certificates{certFile: c.TLSCertFile, keyFile: c.TLSKeyFile, clientCAFile: c.TLSClientCAFile, log: log}
	if err := certs.load(); err != nil {
		return nil, err
	}
	return &tls.Config{GetConfigForClient: certs.forClient}, nil
}

// checkPlaintext says why the API may not be served without TLS.
func (c Config) checkPlaintext() error {
	host, _, _ := net.SplitHostPort(c.APIAddr)
	if c.AllowPlaintext || host == "localhost" || net.ParseIP(host).IsLoopback() {
		return nil
	}
	return fmt.Errorf("%s is not loopback, and tokens would cross the network in plain text; "+
		"give --tls-cert-file and --tls-key-file, or --allow-plaintext behind a proxy that adds TLS", c.APIAddr)
}

func (c *certificates) forClient(*tls.ClientHelloInfo) (*tls.Config, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.checkedAt) > time.Second {
		// A renewal may have written one file and not yet the other.
		if err := c.load(); err != nil {
			c.log.Warn("keeping the old TLS certificate", "error", err)
		}
		c.checkedAt = time.Now()
	}
	return c.current, nil
}

func (c *certificates) read() (pemFiles, error) {
	cert, err := os.ReadFile(c.certFile)
	if err != nil {
		return pemFiles{}, err
	}
	key, err := os.ReadFile(c.keyFile)
	if err != nil {
		return pemFiles{}, err
	}
	if c.clientCAFile == "" {
		return pemFiles{cert: cert, key: key}, nil
	}
	clientCA, err := os.ReadFile(c.clientCAFile)
	if err != nil {
		return pemFiles{}, err
	}
	return pemFiles{cert: cert, key: key, clientCA: clientCA}, nil
}

func (c *certificates) load() error {
	content, err := c.read()
	if err != nil {
		return err
	}
	if c.current != nil && content.equal(c.content) {
		return nil
	}
	pair, err := tls.X509KeyPair(content.cert, content.key)
	if err != nil {
		return fmt.Errorf("%s: %w", c.certFile, err)
	}
	config := &tls.Config{
		Certificates: []tls.Certificate{pair},
		NextProtos:   []string{"h2", "http/1.1"},
		MinVersion:   tls.VersionTLS12,
	}
	if c.clientCAFile != "" {
		// Probes and scrapes have no certificate, so it is the API's handler that insists on one.
		config.ClientAuth = tls.VerifyClientCertIfGiven
		config.ClientCAs = x509.NewCertPool()
		found := config.ClientCAs.AppendCertsFromPEM(content.clientCA)
		if !found {
			return fmt.Errorf("%s has no certificate", c.clientCAFile)
		}
	}
	c.content = content
	c.current = config
	return nil
}

func requireCertificate(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.TLS == nil || len(r.TLS.VerifiedChains) == 0 {
			http.Error(w, "this API needs a client certificate", http.StatusUnauthorized)
			return
		}
		next.ServeHTTP(w, r)
	})
}
