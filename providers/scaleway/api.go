package scaleway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strconv"
	"time"

	"github.com/scaleway/scaleway-sdk-go/api/baremetal/v1"
	iam "github.com/scaleway/scaleway-sdk-go/api/iam/v1alpha1"
	"github.com/scaleway/scaleway-sdk-go/scw"
	"golang.org/x/time/rate"

	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/internal/process/tracing"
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
	client, err := scw.NewClient(
		scw.WithAuth(login.GetUsername(), login.GetPassword()),
		scw.WithDefaultZone(s.zone),
		scw.WithAPIURL(cmp.Or(s.config.APIURL, "https://api.scaleway.com")),
		scw.WithHTTPClient(s.client),
	)
	if err != nil {
		// The SDK's own text would repeat the key.
		return providers.Permanent(fmt.Errorf("credential %s must have Scaleway's access key as its username "+
			"and the secret key as its password; check api_url too", s.config.Credential))
	}
	err = operation(api{s, ctx, scw.WithContext(ctx), baremetal.NewAPI(client), iam.NewAPI(client)})
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil && !errors.Is(err, context.Cause(ctx)):
		err = context.Cause(ctx)
	case loginRefused(err):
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

// plainStatus returns the HTTP status of an error that is only a message, as Elastic Metal's are. It returns 0 for
// any other error, and for a page that is not JSON, which may be a proxy's.
func plainStatus(err error) int {
	plain, ok := errors.AsType[*scw.ResponseError](err)
	if !ok || plain.Message == plain.Status {
		return 0
	}
	return plain.StatusCode
}

func loginRefused(err error) bool {
	return is[*scw.DeniedAuthenticationError](err) || plainStatus(err) == http.StatusUnauthorized
}

func notFound(err error) bool {
	return is[*scw.ResourceNotFoundError](err) || plainStatus(err) == http.StatusNotFound
}

// refused reports whether Scaleway would give the same answer again.
func refused(err error) bool {
	denied := is[*scw.PermissionsDeniedError](err) || plainStatus(err) == http.StatusForbidden
	return denied || loginRefused(err) || notFound(err) ||
		is[*scw.InvalidArgumentsError](err) || is[*scw.ResourceLockedError](err) || is[*scw.QuotasExceededError](err)
}

// turnedDown reports a refusal that may be of the request, or only of the server's present state.
func turnedDown(err error) bool {
	return is[*scw.PreconditionFailedError](err) || plainStatus(err) == http.StatusBadRequest
}

func (s *server) read(ctx context.Context) (found *baremetal.Server, err error) {
	err = s.with(ctx, func(api api) error {
		found, err = api.server()
		return err
	})
	return found, err
}

func (a api) server() (*baremetal.Server, error) {
	found, err := a.metal.GetServer(&baremetal.GetServerRequest{ServerID: a.s.id}, a.option)
	if notFound(err) {
		return nil, fmt.Errorf("there is no server %s in %s; check spec.provider_id: %w", a.s.id, a.s.zone, err)
	}
	return found, err
}

// await outlasts passing failures of the API, since what it waits for goes on regardless.
func (a api) await(what string, done func(*baremetal.Server) bool) (*baremetal.Server, error) {
	lastSeen := "no answer"
	for {
		found, err := a.server()
		switch {
		case refused(err):
			return nil, err
		case err != nil:
			if a.ctx.Err() == nil {
				lastSeen = err.Error()
			}
		case done(found):
			return found, nil
		case faulty(found):
			return nil, faultOf(found)
		default:
			lastSeen = "the status " + found.Status.String()
		}
		if err := loop.Pause(a.ctx, a.s.config.PollInterval, nil); err != nil {
			return nil, fmt.Errorf("%w while waiting for %s; the last look gave %s", err, what, lastSeen)
		}
	}
}

// patient paces all of a provider's requests, and repeats one that the API turned away as too many.
type patient struct {
	pace *rate.Limiter
	next *http.Transport
}

// newPatient gives up on a request that has hung, and on a connection that has died, in time for a step to ask again.
func newPatient() patient {
	return patient{
		pace: rate.NewLimiter(20, 20),
		next: &http.Transport{
			Proxy:                 http.ProxyFromEnvironment,
			DialContext:           (&net.Dialer{Timeout: 30 * time.Second}).DialContext,
			ForceAttemptHTTP2:     true,
			TLSHandshakeTimeout:   30 * time.Second,
			ResponseHeaderTimeout: time.Minute,
			IdleConnTimeout:       90 * time.Second,
			HTTP2:                 &http.HTTP2Config{SendPingTimeout: 30 * time.Second},
		},
	}
}

func (p patient) RoundTrip(req *http.Request) (*http.Response, error) {
	const tries = 6
	for try := 1; ; try++ {
		resp, err := p.send(req)
		if err != nil {
			return nil, err
		}
		if resp.StatusCode != http.StatusTooManyRequests || try == tries {
			return resp, nil
		}
		resp.Body.Close()
		seconds, _ := strconv.Atoi(resp.Header.Get("Retry-After"))
		pause := time.Duration(min(cmp.Or(seconds, try), 60)) * time.Second
		if err := loop.Pause(req.Context(), pause, nil); err != nil {
			return nil, err
		}
	}
}

// send sends a copy of a request, when its turn comes.
func (p patient) send(req *http.Request) (*http.Response, error) {
	if err := loop.Pause(req.Context(), p.pace.Reserve().Delay(), nil); err != nil {
		return nil, err
	}
	fresh := req.Clone(req.Context())
	if req.GetBody != nil {
		body, err := req.GetBody()
		if err != nil {
			return nil, err
		}
		fresh.Body = body
	}
	return p.next.RoundTrip(fresh)
}
