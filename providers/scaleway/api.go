package scaleway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"time"

	"github.com/scaleway/scaleway-sdk-go/api/baremetal/v1"
	iam "github.com/scaleway/scaleway-sdk-go/api/iam/v1alpha1"
	"github.com/scaleway/scaleway-sdk-go/scw"
	"golang.org/x/time/rate"

	"github.com/metalrun/metalrun/internal/loop"
	"github.com/metalrun/metalrun/internal/tracing"
	"github.com/metalrun/metalrun/providers"
)

// api is Scaleway's API, for one operation on one server.
type api struct {
	s      *server
	ctx    context.Context
	option scw.RequestOption
	metal  *baremetal.API
	iam    *iam.API
}

func (s *server) with(ctx context.Context, operation func(api) error) (err error) {
	defer tracing.Call(ctx, "scaleway", s.id)(&err)
	login, err := s.site.Credential(ctx, s.config.Credential)
	if err != nil {
		return err
	}
	client, err := scw.NewClient(scw.WithAuth(login.GetUsername(), login.GetPassword()), scw.WithDefaultZone(s.zone),
		scw.WithAPIURL(cmp.Or(s.config.APIURL, "https://api.scaleway.com")), scw.WithHTTPClient(s.client))
	if err != nil {
		// The SDK's own text would repeat the key.
		return providers.Permanent(fmt.Errorf("credential %s must have Scaleway's access key as its username and the secret key as its password; check api_url too", s.config.Credential))
	}
	err = operation(api{s, ctx, scw.WithContext(ctx), baremetal.NewAPI(client), iam.NewAPI(client)})
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil && !errors.Is(err, context.Cause(ctx)):
		err = context.Cause(ctx)
	case is[*scw.DeniedAuthenticationError](err):
		err = providers.LoginRefused(login)
	case refused(err):
		err = providers.Permanent(err)
	}
	return fmt.Errorf("machine %s at Scaleway: %w", s.machine.GetMachineId(), err)
}

func is[T error](err error) bool {
	_, ok := errors.AsType[T](err)
	return ok
}

// refused reports whether Scaleway would give the same answer again.
func refused(err error) bool {
	return is[*scw.InvalidArgumentsError](err) || is[*scw.ResourceNotFoundError](err) || is[*scw.PermissionsDeniedError](err) ||
		is[*scw.ResourceLockedError](err) || is[*scw.QuotasExceededError](err) || is[*scw.PreconditionFailedError](err) ||
		is[*scw.DeniedAuthenticationError](err)
}

func (a api) server() (*baremetal.Server, error) {
	return a.metal.GetServer(&baremetal.GetServerRequest{ServerID: a.s.id}, a.option)
}

// await outlasts passing failures of the API, since what it waits for goes on regardless.
func (a api) await(what string, done func(*baremetal.Server) bool) (*baremetal.Server, error) {
	for {
		found, err := a.server()
		switch {
		case refused(err):
			return nil, err
		case err == nil && done(found):
			return found, nil
		case err == nil && faulty(found):
			return nil, providers.Permanent(fmt.Errorf("its status is %s; ask Scaleway's support", found.Status))
		}
		if err := loop.Pause(a.ctx, a.s.config.PollInterval, nil); err != nil {
			return nil, fmt.Errorf("%w while waiting for %s", err, what)
		}
	}
}

// patient paces all of a provider's requests, and repeats one that the API turned away as too many.
type patient struct{ pace *rate.Limiter }

func (p patient) RoundTrip(req *http.Request) (resp *http.Response, err error) {
	for try := 1; ; try++ {
		if err := loop.Pause(req.Context(), p.pace.Reserve().Delay(), nil); err != nil {
			return nil, err
		}
		if req = req.Clone(req.Context()); req.GetBody != nil {
			if req.Body, err = req.GetBody(); err != nil {
				return nil, err
			}
		}
		if resp, err = http.DefaultTransport.RoundTrip(req); err != nil || resp.StatusCode != http.StatusTooManyRequests || try == 6 {
			return resp, err
		}
		resp.Body.Close()
		seconds, _ := strconv.Atoi(resp.Header.Get("Retry-After"))
		if err := loop.Pause(req.Context(), time.Duration(min(cmp.Or(seconds, try), 60))*time.Second, nil); err != nil {
			return nil, err
		}
	}
}
