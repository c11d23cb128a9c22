// Package redfish drives a BMC over Redfish. It follows links and guesses no path, and it reads back
// every change, because BMCs accept requests that they then ignore.
package redfish

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"time"

	"github.com/stmcginnis/gofish"
	"github.com/stmcginnis/gofish/common"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
)

// ErrSessionLimit means that a BMC takes no more clients for now.
var ErrSessionLimit = errors.New("its sessions are all taken by other clients; close them, or wait until they time out")

var sessionsFull = regexp.MustCompile(`SessionLimitExceeded|RAC0218`)

// BMC is one system behind a Redfish service. It is for one goroutine.
type BMC struct {
	Machine  *v1.Machine
	Endpoint providers.BMCEndpoint
	Site     providers.Site
	Gates    *gate.Set

	// systemPath is found at the first call.
	systemPath string
}

// session is the right to talk to the BMC, held for one operation.
type session struct {
	*gofish.APIClient
	*BMC
	ctx context.Context
}

// do runs an operation, alone on this BMC. It uses Basic authentication, which cannot leak a session.
func (b *BMC) do(ctx context.Context, holdOff time.Duration, operation func(session) error) (err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("BMC of %s: %w", b.Machine.GetMachineId(), explain(ctx, err))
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
	client, err := gofish.ConnectContext(ctx, gofish.ClientConfig{
		Endpoint: origin(b.Endpoint),
		HTTPClient: &http.Client{
			Transport: &transport{base: base, origin: origin(b.Endpoint), turn: turn, login: login, holdOff: holdOff},
			Timeout:   3 * time.Minute,
		},
	})
	if err != nil {
		return err
	}
	return operation(session{client, b, ctx})
}

func origin(endpoint providers.BMCEndpoint) string {
	if endpoint.Scheme == "redfish+http" {
		return "http://" + endpoint.HostPort
	}
	return "https://" + endpoint.HostPort
}

func explain(ctx context.Context, err error) error {
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		err = wrapped.Err
	}
	_, network := errors.AsType[net.Error](err)
	switch {
	case ctx.Err() != nil && !errors.Is(err, context.Cause(ctx)):
		return fmt.Errorf("%w: %w", context.Cause(ctx), err)
	case httpStatus(err) != 0 && sessionsFull.MatchString(err.Error()):
		return ErrSessionLimit
	case network:
		return fmt.Errorf("%w; check spec.bmc_endpoint, and that the executor can reach it", err)
	}
	return err
}

// get reads a resource, and returns its ETag.
func get[T any](s session, path string) (resource T, etag string, err error) {
	resp, err := s.Get(path)
	if err != nil {
		return resource, "", err
	}
	defer resp.Body.Close()
	if err := json.NewDecoder(io.LimitReader(resp.Body, 8<<20)).Decode(&resource); err != nil {
		return resource, "", fmt.Errorf("%s is not the Redfish resource that was expected: %w", path, err)
	}
	return resource, resp.Header.Get("ETag"), nil
}

// members returns the paths in a collection, from all its pages.
func (s session) members(path string) (paths []string, err error) {
	for pages := 0; path != "" && pages < 100; pages++ {
		page, _, err := get[struct {
			Members []link
			Next    string `json:"Members@odata.nextLink"`
		}](s, path)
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

// httpStatus is the status with which the BMC refused a request, or 0.
func httpStatus(err error) int {
	if refusal, ok := errors.AsType[*common.Error](err); ok {
		return refusal.HTTPReturnedStatusCode
	}
	return 0
}
