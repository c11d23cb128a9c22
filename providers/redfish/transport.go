package redfish

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/tracing"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
)

func (b *BMC) newTransport(ctx context.Context) (*http.Transport, error) {
	config, err := providers.BMCTLSConfig(ctx, b.Site, b.Endpoint)
	if err != nil {
		return nil, err
	}
	return &http.Transport{
		DialContext:     (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
		TLSClientConfig: config,
		// Some BMCs drop a reused connection, and compression changes their ETags.
		DisableKeepAlives:  true,
		DisableCompression: true,
	}, nil
}

const (
	// A read first gets shortestWait, so that one lost with the link is soon made again, and a change twice that.
	// Each timeout doubles the wait, since some BMCs do take over a minute.
	shortestWait = 15 * time.Second
	longestWait  = 3 * time.Minute
	// requestTries is for one request to a BMC that is busy or slow. Steps outlast what takes longer.
	requestTries = 3
)

// transport adds the login, paces requests, and outwaits short refusals.
type transport struct {
	bmc     *BMC
	base    http.RoundTripper
	turn    *gate.Gate
	login   *v1.Credential
	holdOff time.Duration
	// mu is held for a whole request, since gofish reads the members of a collection in parallel.
	mu sync.Mutex
}

// knownToRefuse reports whether the BMC refused the last probe, which another process may have made.
func knownToRefuse(machine *v1.Machine) bool {
	return slices.ContainsFunc(machine.GetStatus().GetConditions(), func(c *v1.Condition) bool {
		return c.GetType() == providers.BMCReachable && c.GetReason() == providers.ReasonLoginRefused
	})
}

func (t *transport) RoundTrip(req *http.Request) (*http.Response, error) {
	to, _ := providers.ParseBMCEndpoint(req.URL.Scheme + "://" + req.URL.Host) // one that cannot be read matches nothing
	if origin(to) != origin(t.bmc.Endpoint) {
		return nil, providers.Permanent(fmt.Errorf("it redirects to %s, which is not given its password; "+
			"check spec.bmc_endpoint", req.URL.Redacted()))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	refusedAt := t.turn.RefusedAt(t.login)
	if time.Since(refusedAt) < t.holdOff {
		return nil, providers.LoginRefused(t.login)
	}
	lastLoginTry := !refusedAt.IsZero() || t.bmc.oneLoginTry || knownToRefuse(t.bmc.Machine)

	var pause time.Duration
	for try := 1; ; try++ {
		if err := t.turn.Pace(req.Context(), pause); err != nil {
			return nil, err
		}
		resp, body, err := t.send(req)
		switch {
		case errors.Is(err, errNoReply) && req.Method == http.MethodGet && try < requestTries && !t.bmc.oneLoginTry:
			pause = 0
		case err != nil:
			return nil, err
		case resp.StatusCode == http.StatusUnauthorized && lastLoginTry:
			t.turn.Note(t.login, false)
			return nil, providers.LoginRefused(t.login)
		case resp.StatusCode == http.StatusUnauthorized:
			// Some BMCs now and then refuse a good login, so it gets one more try.
			lastLoginTry = true
			pause = time.Second
		case try < requestTries && mayRepeat(req, resp, body):
			seconds, _ := strconv.Atoi(resp.Header.Get("Retry-After")) // 0 if there is none
			pause = time.Duration(min(cmp.Or(seconds, try), 30)) * time.Second
		default:
			// The service root is open to all, and a BMC in trouble may not have looked at the login.
			isRoot := strings.TrimSuffix(req.URL.Path, "/") == "/redfish/v1"
			if !isRoot && resp.StatusCode < 500 {
				t.turn.Note(t.login, true)
			}
			return resp, nil
		}
	}
}

// mayRepeat is false for an action that a gateway has lost sight of, since it may have been carried out.
func mayRepeat(req *http.Request, resp *http.Response, body []byte) bool {
	lostSight := resp.StatusCode == http.StatusBadGateway || resp.StatusCode == http.StatusGatewayTimeout
	if req.Method == http.MethodPost && lostSight {
		return false
	}
	return isBusyReply(resp.StatusCode, body) && !sessionsFull.Match(body)
}

var errNoReply = errors.New("no reply")

// wait is how long a request may take. Some BMCs fetch a whole ISO before they answer.
func (t *transport) wait(req *http.Request) time.Duration {
	wait := shortestWait << min(t.bmc.timeouts, 4)
	switch {
	case req.Method == http.MethodGet:
		return min(wait, longestWait)
	case strings.Contains(req.URL.Path, "VirtualMedia"):
		return longestWait
	}
	return min(2*wait, longestWait)
}

func (t *transport) send(req *http.Request) (resp *http.Response, body []byte, err error) {
	defer tracing.Call(req.Context(), "redfish "+req.Method, req.URL.Host+req.URL.Path)(&err)
	wait := t.wait(req)
	ctx, cancel := context.WithTimeoutCause(req.Context(), wait, errNoReply)
	defer cancel()
	resp, body, err = t.exchange(req.Clone(ctx))
	if err != nil && errors.Is(context.Cause(ctx), errNoReply) {
		t.bmc.timeouts++
		return nil, nil, fmt.Errorf("%w in %s: %w", errNoReply, wait, os.ErrDeadlineExceeded)
	}
	return resp, body, err
}

func (t *transport) exchange(req *http.Request) (resp *http.Response, body []byte, err error) {
	if req.GetBody != nil {
		req.Body, err = req.GetBody()
		if err != nil {
			return nil, nil, err
		}
	}
	req.SetBasicAuth(t.login.GetUsername(), t.login.GetPassword())
	resp, err = t.base.RoundTrip(req)
	if err != nil {
		return nil, nil, err
	}
	defer resp.Body.Close()
	body, err = io.ReadAll(io.LimitReader(resp.Body, 8<<20))
	resp.Body = io.NopCloser(bytes.NewReader(body))
	return resp, body, err
}
