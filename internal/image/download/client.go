// Package download reads an image's files over HTTP, with its authorities, proxy and login.
package download

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
)

// Client sends requests. An *http.Client is one.
type Client interface {
	Do(*http.Request) (*http.Response, error)
}

// ByMachines reports whether a machine can download an image itself. It has no login, and speaks only HTTP.
func ByMachines(spec *v1.Image) bool {
	isOCI := strings.HasPrefix(spec.GetUrl(), "oci://")
	isUpload := strings.HasPrefix(spec.GetUrl(), "upload:")
	return spec.GetCredentialRef() == "" && !isOCI && !isUpload
}

const connectTimeout = 10 * time.Second

// NewTransport trusts an image's authorities beside the system's, and goes through its proxy if it has one.
func NewTransport(spec *v1.Image) (*http.Transport, error) {
	transport := &http.Transport{
		DialContext:         (&net.Dialer{Timeout: connectTimeout}).DialContext,
		TLSHandshakeTimeout: connectTimeout,
		IdleConnTimeout:     30 * time.Second,
		DisableCompression:  true,
		ReadBufferSize:      256 << 10,
	}
	if spec.GetCaPem() != "" {
		roots, err := x509.SystemCertPool()
		if err != nil {
			roots = x509.NewCertPool()
		}
		if !roots.AppendCertsFromPEM([]byte(spec.GetCaPem())) {
			return nil, fault.Permanent(errors.New("the image's ca_pem holds no certificate"))
		}
		transport.TLSClientConfig = &tls.Config{RootCAs: roots}
	}
	if spec.GetProxyUrl() != "" {
		proxy, err := url.Parse(spec.GetProxyUrl())
		if err != nil || proxy.Host == "" {
			return nil, fault.Permanent(errors.New("the image's proxy_url is no URL such as http://proxy:3128"))
		}
		transport.Proxy = http.ProxyURL(proxy)
	}
	return transport, nil
}

// WithLogin adds a login to the requests for the server of one URL. Those for any other, such as a
// redirect's target, go without.
func WithLogin(next http.RoundTripper, server *url.URL, login *v1.Credential) http.RoundTripper {
	if login == nil {
		return next
	}
	return loginTransport{next: next, server: server, login: login}
}

type loginTransport struct {
	next   http.RoundTripper
	server *url.URL
	login  *v1.Credential
}

func (t loginTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	if isSameServer(t.server, req.URL) {
		req = req.Clone(req.Context())
		req.SetBasicAuth(t.login.GetUsername(), t.login.GetPassword())
	}
	return t.next.RoundTrip(req)
}

var defaultPorts = map[string]string{"http": "80", "https": "443"}

// isSameServer also allows the step from HTTP up to HTTPS, on their usual ports.
func isSameServer(from, to *url.URL) bool {
	origin := func(u *url.URL) string { return u.Scheme + ":" + cmp.Or(u.Port(), defaultPorts[u.Scheme]) }
	isUpgrade := origin(from) == "http:80" && origin(to) == "https:443"
	return strings.EqualFold(from.Hostname(), to.Hostname()) && (origin(from) == origin(to) || isUpgrade)
}
