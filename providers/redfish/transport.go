package redfish

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/tracing"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
)

// curves leaves out the post-quantum hello, which is large enough to stall some BMCs.
var curves = []tls.CurveID{tls.X25519, tls.CurveP256, tls.CurveP384, tls.CurveP521}

// newTransport checks the BMC's certificate in the handshake, before any password is sent.
func (b *BMC) newTransport(ctx context.Context) (*http.Transport, error) {
	host, _, _ := net.SplitHostPort(b.Endpoint.HostPort)
	t := &http.Transport{
		DialContext: (&net.Dialer{Timeout: 10 * time.Second}).DialContext, TLSHandshakeTimeout: 20 * time.Second,
		// Some BMCs drop a reused connection, and compression changes their ETags.
		DisableKeepAlives: true, DisableCompression: true,
		TLSClientConfig: &tls.Config{
			InsecureSkipVerify: true, // VerifyConnection does it
			CurvePreferences:   curves,
			VerifyConnection: func(state tls.ConnectionState) error {
				leaf, chain := state.PeerCertificates[0], x509.NewCertPool()
				for _, certificate := range state.PeerCertificates[1:] {
					chain.AddCert(certificate)
				}
				peer, identity := providers.BMCPeer(b.Endpoint.HostPort), fmt.Sprintf("sha256:%x", sha256.Sum256(leaf.Raw))
				if _, err := leaf.Verify(x509.VerifyOptions{DNSName: host, Intermediates: chain}); err != nil {
					return b.Site.Trust(ctx, peer, identity)
				}
				// A signed certificate may be renewed. It is pinned too, or a self-signed one would be a first use.
				if pinned, err := b.Site.Pinned(ctx, peer); err != nil || pinned != "" {
					return err
				}
				return b.Site.Trust(ctx, peer, identity)
			},
		},
	}
	switch b.Endpoint.Options.Get("tls") {
	case "":
	case "legacy":
		t.TLSClientConfig.MinVersion = tls.VersionTLS10
		for _, suite := range slices.Concat(tls.CipherSuites(), tls.InsecureCipherSuites()) {
			if strings.Contains(suite.Name, "_AES_") {
				t.TLSClientConfig.CipherSuites = append(t.TLSClientConfig.CipherSuites, suite.ID)
			}
		}
	default:
		return nil, providers.Permanent(errors.New(`the tls in spec.bmc_endpoint can only be "legacy"`))
	}
	return t, nil
}

// transport adds the login, paces requests, and outwaits refusals that pass.
type transport struct {
	base    http.RoundTripper
	origin  string
	turn    *gate.Gate
	login   *v1.Credential
	holdOff time.Duration
	// mu is held for a whole request, since gofish reads the members of a collection in parallel.
	mu sync.Mutex
}

// passing are the message ids with which BMCs refuse a request only for the moment.
var passing = regexp.MustCompile(`UnableToModifyDuringSystemPOST|ServiceInUnknownState|ActionParameterValueConflict|ResourceInUse|SYS518|ServiceTemporarilyUnavailable`)

func (t *transport) RoundTrip(req *http.Request) (*http.Response, error) {
	if to, _ := providers.ParseBMCEndpoint(req.URL.Scheme + "://" + req.URL.Host); !strings.HasPrefix(t.origin, req.URL.Scheme+"://") || !strings.HasSuffix(t.origin, "://"+to.HostPort) {
		return nil, providers.Permanent(fmt.Errorf("it redirects to %s, which is not given its password; check spec.bmc_endpoint", req.URL.Redacted()))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	refusedAt := t.turn.RefusedAt(t.login)
	if time.Since(refusedAt) < t.holdOff {
		return nil, providers.LoginRefused(t.login)
	}
	refusedBefore := !refusedAt.IsZero()

	for try, pause := 1, time.Duration(0); ; try++ {
		if err := t.turn.Pace(req.Context(), pause); err != nil {
			return nil, err
		}
		resp, body, err := t.send(req)
		switch {
		case err != nil:
			return nil, err
		case resp.StatusCode == http.StatusUnauthorized && refusedBefore:
			t.turn.Note(t.login, false)
			return nil, providers.LoginRefused(t.login)
		case resp.StatusCode == http.StatusUnauthorized:
			// Some BMCs now and then refuse a good login, so it gets one more try.
			refusedBefore, pause = true, time.Second
		case try < 6 && !sessionsFull.Match(body) && (resp.StatusCode == http.StatusServiceUnavailable || (resp.StatusCode >= 400 && passing.Match(body))):
			seconds, _ := strconv.Atoi(resp.Header.Get("Retry-After"))
			pause = time.Duration(min(cmp.Or(seconds, try), 30)) * time.Second
		default:
			// The service root is open to all, so it says nothing of the login.
			if strings.TrimSuffix(req.URL.Path, "/") != "/redfish/v1" {
				t.turn.Note(t.login, true)
			}
			return resp, nil
		}
	}
}

func (t *transport) send(req *http.Request) (resp *http.Response, body []byte, err error) {
	defer tracing.Call(req.Context(), "redfish "+req.Method, req.URL.Host+req.URL.Path)(&err)
	req = req.Clone(req.Context())
	if req.GetBody != nil {
		if req.Body, err = req.GetBody(); err != nil {
			return nil, nil, err
		}
	}
	req.SetBasicAuth(t.login.GetUsername(), t.login.GetPassword())
	if resp, err = t.base.RoundTrip(req); err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	body, err = io.ReadAll(io.LimitReader(resp.Body, 8<<20))
	resp.Body = io.NopCloser(bytes.NewReader(body))
	return resp, body, err
}
