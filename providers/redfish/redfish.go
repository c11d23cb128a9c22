// Package redfish drives a BMC over Redfish. It follows links and guesses no path, and it reads back
// every change, because BMCs accept requests that they then ignore.
package redfish

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/stmcginnis/gofish/common"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
)

// BMC is one system behind a Redfish service. It is for one goroutine.
type BMC struct {
	Machine  *v1.Machine
	Endpoint providers.BMCEndpoint
	Site     providers.Site
	Gates    *gate.Set

	// systemPath is found at the first call.
	systemPath string
	// timeouts counts the requests that got no reply in time. Each makes later ones wait longer.
	timeouts int
	// oneLoginTry is for a credential that may well be wrong, which is then not sent a second time.
	oneLoginTry bool
}

// session is the right to talk to the BMC, held for one operation.
type session struct {
	*BMC
	client *http.Client
	ctx    context.Context
}

// do runs an operation, alone on this BMC. It uses Basic authentication, which cannot leak a session.
func (b *BMC) do(ctx context.Context, holdOff time.Duration, operation func(session) error) (err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("BMC of %s: %w", b.Machine.GetMachineId(), b.explain(ctx, err))
		}
	}()
	login, err := providers.BMCLogin(ctx, b.Site, b.Machine)
	if err != nil {
		return err
	}
	turn, leave, err := b.Gates.Enter(ctx, b.Endpoint.HostPort)
	if err != nil {
		return err
	}
	defer leave()

	base, err := b.newTransport(ctx)
	if err != nil {
		return err
	}
	client := &http.Client{Transport: &transport{bmc: b, base: base, turn: turn, login: login, holdOff: holdOff}}
	return operation(session{b, client, ctx})
}

func origin(endpoint providers.BMCEndpoint) string {
	if endpoint.Scheme == "redfish+http" {
		return "http://" + endpoint.HostPort
	}
	return "https://" + endpoint.HostPort
}

func (b *BMC) explain(ctx context.Context, err error) error {
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		err = wrapped.Err
	}
	_, network := errors.AsType[net.Error](err)
	switch {
	case ctx.Err() != nil && !errors.Is(err, context.Cause(ctx)):
		return fmt.Errorf("%w: %w", context.Cause(ctx), err)
	case httpStatus(err) != 0 && sessionsFull.MatchString(err.Error()):
		return ErrSessionLimit
	case network && strings.HasSuffix(b.Endpoint.HostPort, ":623"):
		return fmt.Errorf("%w; port 623 is IPMI's, so begin spec.bmc_endpoint with ipmi://", err)
	case network && isOldTLS(err) && !b.Endpoint.Options.Has("tls"):
		return fmt.Errorf("%w; if it has only old ciphers, add ?tls=legacy to spec.bmc_endpoint", err)
	case network:
		return fmt.Errorf("%w; check spec.bmc_endpoint, and that the executor can reach it", err)
	}
	return err
}

// isOldTLS reports whether a handshake failed for want of a version or a cipher that both sides have.
func isOldTLS(err error) bool {
	return strings.Contains(err.Error(), "tls: handshake failure") || strings.Contains(err.Error(), "protocol version")
}

// request returns a reply whose body is in memory, or an error with the status of a refusal.
func (s session) request(method, path string, body []byte, etag string) (*http.Response, error) {
	if !strings.HasPrefix(path, "/") {
		return nil, fmt.Errorf("it links to %q, which is not a path", path)
	}
	req, err := http.NewRequestWithContext(s.ctx, method, origin(s.Endpoint)+path, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Accept", "application/json")
	if body != nil {
		req.Header.Set("Content-Type", "application/json")
	}
	if etag != "" {
		req.Header.Set("If-Match", etag)
	}
	resp, err := s.client.Do(req)
	if err != nil {
		return nil, err
	}
	if resp.StatusCode < 300 {
		return resp, nil
	}
	defer resp.Body.Close()
	text, err := io.ReadAll(io.LimitReader(resp.Body, 16<<10))
	if err != nil {
		return nil, err
	}
	return nil, common.ConstructError(resp.StatusCode, text)
}

// get reads a resource, and returns its ETag.
func get[T any](s session, path string) (resource T, etag string, err error) {
	resp, err := s.request(http.MethodGet, path, nil, "")
	if err != nil {
		return resource, "", err
	}
	defer resp.Body.Close()
	if err := json.NewDecoder(resp.Body).Decode(&resource); err != nil {
		return resource, "", fmt.Errorf("%s is not the Redfish resource that was expected: %w", path, err)
	}
	return resource, resp.Header.Get("ETag"), nil
}

type collectionPage struct {
	Members []link
	Next    string `json:"Members@odata.nextLink"`
}

// members returns the paths in a collection, from all its pages.
func (s session) members(path string) (paths []string, err error) {
	for pages := 0; path != "" && pages < 100; pages++ {
		page, _, err := get[collectionPage](s, path)
		if err != nil {
			return nil, err
		}
		for _, member := range page.Members {
			paths = append(paths, member.Path)
		}
		path = page.Next
	}
	return paths, nil
}
