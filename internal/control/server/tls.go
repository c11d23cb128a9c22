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
	"slices"
	"sync"
	"time"
)

// certificates is the API's TLS, read again whenever its files change.
type certificates struct {
	certFile, keyFile, clientCAFile string
	log                             *slog.Logger

	mu        sync.Mutex
	checkedAt time.Time
	content   [][]byte
	current   *tls.Config
}

// tls returns the API's TLS settings, or nil for plain text.
func (c Config) tls(log *slog.Logger) (*tls.Config, error) {
	host, _, _ := net.SplitHostPort(c.APIAddr)
	switch {
	case (c.TLSCertFile == "") != (c.TLSKeyFile == "") || (c.TLSCertFile == "" && c.TLSClientCAFile != ""):
		return nil, errors.New("TLS needs both --tls-cert-file and --tls-key-file")
	case c.TLSCertFile == "" && !c.AllowPlaintext && host != "localhost" && !net.ParseIP(host).IsLoopback():
		return nil, fmt.Errorf("%s is not loopback, and tokens would cross the network in plain text; give --tls-cert-file and --tls-key-file, or --allow-plaintext behind a proxy that adds TLS", c.APIAddr)
	case c.TLSCertFile == "":
		return nil, nil
	}
	certs := &certificates{certFile: c.TLSCertFile, keyFile: c.TLSKeyFile, clientCAFile: c.TLSClientCAFile, log: log}
	return &tls.Config{GetConfigForClient: certs.forClient}, certs.load()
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

func (c *certificates) load() (err error) {
	content := make([][]byte, 3)
	for i, path := range []string{c.certFile, c.keyFile, c.clientCAFile} {
		if content[i], err = os.ReadFile(path); err != nil && path != "" {
			return err
		}
	}
	if slices.EqualFunc(content, c.content, bytes.Equal) {
		return nil
	}
	pair, err := tls.X509KeyPair(content[0], content[1])
	if err != nil {
		return fmt.Errorf("%s: %w", c.certFile, err)
	}
	config := &tls.Config{Certificates: []tls.Certificate{pair}, NextProtos: []string{"h2", "http/1.1"}, MinVersion: tls.VersionTLS12}
	if c.clientCAFile != "" {
		// Probes and scrapes have no certificate, so it is the API's handler that insists on one.
		config.ClientAuth, config.ClientCAs = tls.VerifyClientCertIfGiven, x509.NewCertPool()
		if !config.ClientCAs.AppendCertsFromPEM(content[2]) {
			return fmt.Errorf("%s has no certificate", c.clientCAFile)
		}
	}
	c.content, c.current = content, config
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
