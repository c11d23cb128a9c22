package bmclib

import (
	"context"
	"crypto/md5"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
)

var errAMTSilent = errors.New("no answer")

const (
	wsmanPath       = "/wsman"
	shortestAMTWait = 15 * time.Second
)

// amtSession is a connection to AMT, with its login by HTTP Digest.
type amtSession struct {
	bmc       *BMC
	turn      *gate.Gate
	login     *v1.Credential
	url       url.URL
	transport *http.Transport

	// challenge is the last that AMT gave, and answers counts the requests that have used it.
	challenge map[string]string
	answers   int
}

func (b *BMC) openAMT(ctx context.Context, turn *gate.Gate, login *v1.Credential) (session, error) {
	config, err := providers.BMCTLSConfig(ctx, b.Site, b.Endpoint)
	if err != nil {
		return nil, err
	}
	a := &amtSession{bmc: b, turn: turn, login: login, url: url.URL{Scheme: "http", Host: b.Endpoint.HostPort, Path: wsmanPath}}
	if b.Endpoint.Scheme == "amt+https" {
		a.url.Scheme = "https"
	}
	a.transport = &http.Transport{
		DialContext:         (&net.Dialer{Timeout: 10 * time.Second}).DialContext,
		TLSClientConfig:     config,
		TLSHandshakeTimeout: b.wait(shortestAMTWait),
		DisableCompression:  true,
	}
	return a, nil
}

func (a *amtSession) close() { a.transport.CloseIdleConnections() }

type httpReply struct {
	status int
	header http.Header
	body   []byte
}

// post repeats a message only after a 401, when nothing has been done. A login gets a second try, unless it has been
// refused before: AMT gives the same 401 for a challenge that it has forgotten.
func (a *amtSession) post(ctx context.Context, message string) (httpReply, error) {
	refusalsLeft := 2
	if !a.turn.RefusedAt(a.login).IsZero() {
		refusalsLeft = 1
	}
	for range 4 {
		signed := a.challenge != nil
		reply, err := a.exchange(ctx, message)
		if err != nil {
			return httpReply{}, a.explain(err)
		}
		if reply.status != http.StatusUnauthorized {
			if signed && reply.status < http.StatusInternalServerError {
				a.turn.Note(a.login, true)
			}
			return reply, nil
		}
		if err := a.takeChallenge(reply.header); err != nil {
			return httpReply{}, err
		}
		if signed && !strings.EqualFold(a.challenge["stale"], "true") {
			refusalsLeft--
		}
		if refusalsLeft == 0 {
			return httpReply{}, providers.LoginRefused(a.login)
		}
	}
	return httpReply{}, errors.New("it calls each of its own challenges stale")
}

func (a *amtSession) exchange(ctx context.Context, message string) (httpReply, error) {
	if err := a.turn.Pace(ctx, 0); err != nil {
		return httpReply{}, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, a.bmc.wait(shortestAMTWait), errAMTSilent)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, a.url.String(), strings.NewReader(message))
	if err != nil {
		return httpReply{}, err
	}
	req.Header.Set("Content-Type", "application/soap+xml; charset=utf-8")
	if a.challenge != nil {
		req.Header.Set("Authorization", a.answerChallenge())
	}
	resp, err := a.transport.RoundTrip(req) // which follows no redirect
	if err != nil {
		return httpReply{}, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(io.LimitReader(resp.Body, 1<<20))
	return httpReply{resp.StatusCode, resp.Header, body}, err
}

var oldTLS = regexp.MustCompile(`tls: handshake failure|protocol version`)

// explain adds what to check to the error of a request that got no reply.
func (a *amtSession) explain(err error) error {
	if errors.Is(err, errAMTSilent) {
		a.bmc.silences++
	}
	switch {
	case providers.IsPermanent(err):
		return err
	case a.url.Scheme == "http":
		return fmt.Errorf("%w; check spec.bmc_endpoint: newer AMT has only TLS, which is amt+https://", err)
	case oldTLS.MatchString(err.Error()) && !a.bmc.Endpoint.Options.Has("tls"):
		return fmt.Errorf("%w; if it has only old ciphers, add ?tls=legacy to spec.bmc_endpoint", err)
	}
	return fmt.Errorf("%w; check spec.bmc_endpoint, and that the executor can reach it", err)
}

var challengeField = regexp.MustCompile(`(\w+)=(?:"([^"]*)"|([^\s,]*))`)

// takeChallenge passes over the offer of Kerberos that AMT may make beside Digest.
func (a *amtSession) takeChallenge(header http.Header) error {
	for _, offer := range header.Values("WWW-Authenticate") {
		fields, isDigest := strings.CutPrefix(offer, "Digest ")
		if !isDigest {
			continue
		}
		a.challenge = map[string]string{}
		a.answers = 0
		for _, match := range challengeField.FindAllStringSubmatch(fields, -1) {
			a.challenge[strings.ToLower(match[1])] = match[2] + match[3]
		}
		return nil
	}
	return errors.New("it offers no Digest login; check that spec.bmc_endpoint names an AMT")
}

func (a *amtSession) answerChallenge() string {
	digest := func(parts ...string) string { return fmt.Sprintf("%x", md5.Sum([]byte(strings.Join(parts, ":")))) }
	if a.challenge["algorithm"] == "SHA-256" {
		digest = func(parts ...string) string {
			return fmt.Sprintf("%x", sha256.Sum256([]byte(strings.Join(parts, ":"))))
		}
	}
	a.answers++
	count := fmt.Sprintf("%08x", a.answers)
	ownNonce := rand.Text()
	secret := digest(a.login.GetUsername(), a.challenge["realm"], a.login.GetPassword())
	response := digest(secret, a.challenge["nonce"], count, ownNonce, "auth", digest(http.MethodPost, wsmanPath))
	answer := fmt.Sprintf(`Digest username=%q, realm=%q, nonce=%q, uri=%q, response=%q, qop="auth", nc=%s, cnonce=%q`,
		a.login.GetUsername(), a.challenge["realm"], a.challenge["nonce"], wsmanPath, response, count, ownNonce)
	for _, name := range []string{"opaque", "algorithm"} {
		if value, given := a.challenge[name]; given {
			answer += fmt.Sprintf(", %s=%q", name, value)
		}
	}
	return answer
}
