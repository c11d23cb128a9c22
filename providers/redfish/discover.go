package redfish

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
)

// These are the ways in which an address shows no sign of a BMC.
var (
	// ErrNoConnection means that nothing takes a connection.
	ErrNoConnection = errors.New("it takes no connection")
	// ErrNoGreeting means that something takes a connection, and then drops it or says nothing.
	ErrNoGreeting = errors.New("it takes a connection and does not answer")
	// ErrNotRedfish means that something answers, and not with a Redfish service root.
	ErrNotRedfish = errors.New("it does not answer with Redfish")
)

var (
	errBusy      = errors.New("it is busy")
	errHandshake = errors.New("the TLS handshake fails")
)

const (
	greetingWait = 40 * time.Second
	// busyPatience is how long a scan goes on asking a BMC that says that it is busy.
	busyPatience = 30 * time.Second
	// droppedTries is for an address that drops connections, which is seldom a BMC.
	droppedTries = 3
)

// Greeting is what a Redfish service tells anyone.
type Greeting struct {
	// SystemsPath leads to its systems, and needs a login.
	SystemsPath string
	// Certificate is the SHA-256 of its certificate in hexadecimal, or "" without TLS.
	Certificate string
	// LegacyTLS means that it can be reached only with ?tls=legacy.
	LegacyTLS bool
}

// Answers reports whether an address has a Redfish service that the endpoint's options can reach. It sends
// no login and pins nothing, since a range of addresses holds other things too.
func Answers(ctx context.Context, endpoint providers.BMCEndpoint) bool {
	_, err := readRoot(ctx, endpoint)
	return err == nil
}

// Greet is a patient Answers, which finds out for itself whether old TLS is needed.
func Greet(ctx context.Context, endpoint providers.BMCEndpoint) (Greeting, error) {
	began := time.Now()
	for try := 1; ; try++ {
		greeting, err := readRootOverAnyTLS(ctx, endpoint)
		busy := errors.Is(err, errBusy)
		dropped := errors.Is(err, ErrNoGreeting) && try < droppedTries
		mayPass := busy || dropped
		if !mayPass || time.Since(began) > busyPatience {
			return greeting, err
		}
		if err := loop.Pause(ctx, time.Second, nil); err != nil {
			return greeting, err
		}
	}
}

func readRootOverAnyTLS(ctx context.Context, endpoint providers.BMCEndpoint) (Greeting, error) {
	endpoint.Options = nil
	greeting, err := readRoot(ctx, endpoint)
	// Some old servers hang up on a hello that they do not like.
	hungUp := errors.Is(err, ErrNoGreeting) && !errors.Is(err, context.DeadlineExceeded) && endpoint.Scheme != "redfish+http"
	if !hungUp && !errors.Is(err, errHandshake) {
		return greeting, err
	}

	legacy := endpoint
	legacy.Options = url.Values{"tls": {"legacy"}}
	legacyGreeting, err := readRoot(ctx, legacy)
	if err != nil {
		return Greeting{}, err
	}
	// The first failure may have been chance.
	greeting, err = readRoot(ctx, endpoint)
	if errors.Is(err, ErrNoGreeting) || errors.Is(err, errHandshake) {
		legacyGreeting.LegacyTLS = true
		return legacyGreeting, nil
	}
	return greeting, err
}

func readRoot(ctx context.Context, endpoint providers.BMCEndpoint) (Greeting, error) {
	ctx, cancel := context.WithTimeout(ctx, greetingWait)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, origin(endpoint)+"/redfish/v1/", nil)
	if err != nil {
		return Greeting{}, err
	}
	req.Header.Set("Accept", "application/json")
	anonymous, err := (&BMC{Endpoint: endpoint}).newTransport(ctx)
	if err != nil {
		return Greeting{}, err
	}
	anonymous.DialContext = (&net.Dialer{Timeout: 3 * time.Second}).DialContext
	anonymous.TLSClientConfig.VerifyConnection = nil
	resp, err := anonymous.RoundTrip(req)
	if err != nil {
		return Greeting{}, explainSilence(err)
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, 1<<20))
	if err != nil {
		return Greeting{}, explainSilence(err)
	}
	if resp.StatusCode == http.StatusInternalServerError || isBusyReply(resp.StatusCode, body) {
		return Greeting{}, fmt.Errorf("%w, and answers with HTTP status %d; scan it again later", errBusy, resp.StatusCode)
	}

	var greeting Greeting
	if resp.TLS != nil {
		greeting.Certificate = fmt.Sprintf("%x", sha256.Sum256(resp.TLS.PeerCertificates[0].Raw))
	}
	var root struct{ Systems link }
	err = json.Unmarshal(body, &root)
	if err != nil || root.Systems.Path == "" {
		return greeting, ErrNotRedfish
	}
	greeting.SystemsPath = root.Systems.Path
	return greeting, nil
}

func explainSilence(err error) error {
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case isDialError(err):
		return fmt.Errorf("%w: %w", ErrNoConnection, err)
	case notTLS || strings.Contains(err.Error(), "malformed HTTP"):
		return ErrNotRedfish
	case isOldTLS(err) || strings.Contains(err.Error(), "tls: "):
		return fmt.Errorf("%w: %w; if it is a BMC, update its firmware or register it with ipmi://", errHandshake, err)
	}
	return fmt.Errorf("%w: %w", ErrNoGreeting, err)
}

func isDialError(err error) bool {
	failed, ok := errors.AsType[*net.OpError](err)
	return ok && failed.Op == "dial"
}

// TryLogin finds out whether the BMC takes a login that may well be wrong, at the cost of one failure at most.
// If not, the error wraps providers.ErrLoginRefused. The path is one that needs a login.
func (b *BMC) TryLogin(ctx context.Context, path string) error {
	b.oneLoginTry = true
	defer func() { b.oneLoginTry = false }()
	// A request that timed out may have been counted and is not sent again, so it gets a long wait from the start.
	b.timeouts = max(b.timeouts, 2)
	unjudged := func(err error) bool { return isTrouble(err) || isDialError(err) }
	return outwait(ctx, unjudged, func() error {
		return b.do(ctx, gate.StepHoldOff, func(s session) error {
			_, _, err := get[struct{}](s, path)
			if httpStatus(err) == http.StatusForbidden && !isBusy(err) && !sessionsFull.MatchString(err.Error()) {
				return fmt.Errorf("%w: %w", providers.ErrLoginRefused, err)
			}
			return err
		})
	})
}

// isTrouble reports whether the BMC answered that it cannot serve a request now.
func isTrouble(err error) bool {
	return httpStatus(err) >= 500 || isBusy(err) || errors.Is(err, ErrSessionLimit)
}

// outwait repeats an operation while it fails in a way that may pass, for busyPatience from the first failure.
func outwait(ctx context.Context, mayPass func(error) bool, operation func() error) error {
	err := operation()
	began := time.Now()
	for err != nil && mayPass(err) && time.Since(began) < busyPatience {
		if err := loop.Pause(ctx, time.Second, nil); err != nil {
			return err
		}
		err = operation()
	}
	return err
}
