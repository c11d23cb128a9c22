package edge

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync/atomic"
	"time"
)

// serveMediaTLS serves /media/, and nothing else, to BMCs that mount only over HTTPS.
func (e *edge) serveMediaTLS(ctx context.Context, disk *diskCopy, bootAddr *net.TCPAddr) error {
	if e.MediaTLSAddr == "" {
		return nil
	}
	certificate, err := e.openMediaCertificate(disk)
	if err != nil {
		return fmt.Errorf("the certificate for --media-tls-addr: %w", err)
	}
	listener, err := listen(ctx, e.MediaTLSAddr)
	if err != nil {
		return fmt.Errorf("--media-tls-addr: %w", err)
	}
	e.log.Info("serving virtual media over HTTPS", "addr", listener.Addr().String(), "certificate", certificate.certFile)

	mux := http.NewServeMux()
	mux.HandleFunc("GET /media/{file}", func(w http.ResponseWriter, r *http.Request) {
		r.Host = bootHost(r, bootAddr)
		e.serveMedia(w, r)
	})
	server := e.newHTTPServer(mux)
	stop := context.AfterFunc(ctx, func() { server.Close() })
	defer stop()
	err = server.Serve(tls.NewListener(listener, &tls.Config{GetCertificate: certificate.get}))
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}

// bootHost is where the ISO's installer finds the edge, which is not on the port that the BMC asked.
func bootHost(r *http.Request, bootAddr *net.TCPAddr) string {
	if !bootAddr.IP.IsUnspecified() {
		return bootAddr.String()
	}
	return net.JoinHostPort(withoutPort(callerOf(r).host), strconv.Itoa(bootAddr.Port))
}

func withoutPort(hostPort string) string { return (&url.URL{Host: hostPort}).Hostname() }

// mediaCertificate is read again for each connection, so that it can be renewed with no restart.
type mediaCertificate struct {
	certFile, keyFile string
	log               *slog.Logger
	lastGood          atomic.Pointer[tls.Certificate]
}

func (c *mediaCertificate) load() error {
	pair, err := tls.LoadX509KeyPair(c.certFile, c.keyFile)
	if err != nil {
		return err
	}
	c.lastGood.Store(&pair)
	return nil
}

func (c *mediaCertificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	if err := c.load(); err != nil {
		c.log.Warn("keeping the last certificate for virtual media", "error", err)
	}
	return c.lastGood.Load(), nil
}

func (e *edge) openMediaCertificate(disk *diskCopy) (*mediaCertificate, error) {
	c := &mediaCertificate{certFile: e.MediaCertFile, keyFile: e.MediaKeyFile, log: e.log}
	if c.certFile == "" {
		c.certFile = filepath.Join(e.DataDir, "media.crt")
		c.keyFile = filepath.Join(e.DataDir, "media.key")
		// One that exists is never replaced, since BMCs may have been told to trust it.
		if _, err := os.Stat(c.certFile); errors.Is(err, fs.ErrNotExist) {
			if err := e.makeMediaCertificate(disk, c.certFile, c.keyFile); err != nil {
				return nil, err
			}
		}
	}
	if err := c.load(); err != nil {
		return nil, err
	}
	return c, nil
}

// makeMediaCertificate makes a server's certificate, and not an authority's, so that a BMC which trusts it
// trusts nothing else by that.
func (e *edge) makeMediaCertificate(disk *diskCopy, certFile, keyFile string) error {
	key, err := rsa.GenerateKey(rand.Reader, 2048) // what every BMC can verify
	if err != nil {
		return err
	}
	commonName := fmt.Sprintf("media of %.50s", e.EdgeID)
	template := &x509.Certificate{
		Subject:               pkix.Name{Organization: []string{"metalrun"}, CommonName: commonName},
		NotBefore:             time.Unix(0, 0), // a BMC's clock may never have been set
		NotAfter:              time.Now().AddDate(10, 0, 0),
		ExtKeyUsage:           []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth},
		BasicConstraintsValid: true,
	}
	for _, name := range e.ownNames() {
		if ip := net.ParseIP(name); ip != nil {
			template.IPAddresses = append(template.IPAddresses, ip)
		} else {
			template.DNSNames = append(template.DNSNames, name)
		}
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return err
	}
	private, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return err
	}
	// The certificate goes last, so that a crash between the two leaves none.
	if err := savePEM(disk, keyFile, "PRIVATE KEY", private); err != nil {
		return err
	}
	return savePEM(disk, certFile, "CERTIFICATE", certificate)
}

func savePEM(disk *diskCopy, path, kind string, data []byte) error {
	return disk.replace(path, func(w io.Writer) error { return pem.Encode(w, &pem.Block{Type: kind, Bytes: data}) })
}

// ownNames lists the names and addresses by which a BMC might ask for this edge.
func (e *edge) ownNames() []string {
	hostname, _ := os.Hostname() // the others will do without it
	names := []string{hostname, withoutPort(e.AdvertiseAddr), withoutPort(e.MediaTLSAddr)}
	addrs, _ := net.InterfaceAddrs() // likewise
	for _, addr := range addrs {
		if network, ok := addr.(*net.IPNet); ok {
			names = append(names, network.IP.String())
		}
	}
	names = slices.DeleteFunc(names, func(name string) bool {
		return !isHost(name) || net.ParseIP(name).IsUnspecified()
	})
	slices.Sort(names)
	return slices.Compact(names)
}
