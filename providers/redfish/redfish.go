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
	"time"

	"github.com/stmcginnis/gofish"
	"github.com/stmcginnis/gofish/common"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/loop"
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
}

// session is the right to talk to the BMC, held for one operation.
type session struct {
	*gofish.APIClient
	*BMC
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

	scheme := "https://"
	if b.Endpoint.Scheme == "redfish+http" {
		scheme = "http://"
	}
	client, err := gofish.ConnectContext(ctx, gofish.ClientConfig{
		Endpoint: scheme + b.Endpoint.HostPort,
		HTTPClient: &http.Client{
			Transport: &transport{base: b.newTransport(ctx), origin: scheme + b.Endpoint.HostPort, turn: turn, login: login, holdOff: holdOff},
			Timeout:   3 * time.Minute,
		},
	})
	if err != nil {
		return err
	}
	return operation(session{client, b})
}

func explain(ctx context.Context, err error) error {
	if wrapped, ok := errors.AsType[*url.Error](err); ok {
		err = wrapped.Err
	}
	_, network := errors.AsType[net.Error](err)
	switch {
	case ctx.Err() != nil && !errors.Is(err, context.Cause(ctx)):
		return fmt.Errorf("%w: %w", context.Cause(ctx), err)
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

// sent is the result of a request whose reply does not matter, since the state is read back.
func sent(resp *http.Response, err error) error {
	if err != nil {
		return err
	}
	return resp.Body.Close()
}

// httpStatus is the status with which the BMC refused a request, or 0.
func httpStatus(err error) int {
	if refusal, ok := errors.AsType[*common.Error](err); ok {
		return refusal.HTTPReturnedStatusCode
	}
	return 0
}

// poll calls check, a little less often each time, until it is done or the time is up.
func poll(ctx context.Context, limit time.Duration, check func() (bool, error)) (bool, error) {
	for pause, began := 200*time.Millisecond, time.Now(); ; pause = min(2*pause, 3*time.Second) {
		if done, err := check(); done || err != nil || time.Since(began) > limit {
			return done, err
		}
		if err := loop.Pause(ctx, pause, nil); err != nil {
			return false, err
		}
	}
}
