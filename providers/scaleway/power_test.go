package scaleway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/scaleway/scaleway-sdk-go/api/baremetal/v1"

	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/providertest"
)

func cycle(ctx context.Context, job providers.Job, can providers.Capabilities) error {
	return providers.PowerCycle(ctx, job, can.Power, can.Netboot.BootFromDisk)
}

func (c *cloud) wantOneCycle(t *testing.T, err error) {
	t.Helper()
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil || !slices.Equal(c.history, []string{"cut", "start"}) {
		t.Fatalf("%v; the power did %q", err, c.history)
	}
}

// The conformance suite's faults end in a netboot, which Scaleway does not offer. These are their equivalents.
func TestARebootRidesOutFaults(t *testing.T) {
	t.Parallel()
	for name, inflict := range map[string]func(*cloud){
		"reads that fail":        func(c *cloud) { c.times(3, "GET "+serverID, badGateway) },
		"a stop that is lost":    func(c *cloud) { c.times(2, "POST /stop", badGateway) },
		"a lost reply to a stop": func(c *cloud) { c.times(1, "POST /stop", loseReply) },
		"a lost link at a stop":  func(c *cloud) { c.times(1, "POST /stop", dropLink) },
		"a lost link at a start": func(c *cloud) { c.times(1, "POST /start", dropLink) },
		"errors after a stop": func(c *cloud) {
			c.times(1, "POST /stop", func(w http.ResponseWriter, r *http.Request, usual http.Handler) {
				usual.ServeHTTP(w, r)
				c.times(5, "GET "+serverID, badGateway)
			})
		},
		"a start that is refused": func(c *cloud) { c.times(3, "POST /start", saying(http.StatusBadRequest, "not yet")) },
		"a transient state":       func(c *cloud) { c.times(2, "POST /start", refusing(http.StatusConflict, "transient_state")) },
		"a failed precondition": func(c *cloud) {
			c.times(2, "POST /start", refusing(http.StatusPreconditionFailed, "precondition_failed"))
		},
		"a proxy that knows no such page": func(c *cloud) {
			c.times(2, "GET "+serverID, func(w http.ResponseWriter, r *http.Request, _ http.Handler) { http.NotFound(w, r) })
		},
		"a start that comes to nothing": func(c *cloud) {
			c.times(1, "POST /start", func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
				c.pass(baremetal.ServerStatusStarting, baremetal.ServerStatusStopped)
				reply(w, http.StatusOK, c.server)
			})
		},
		"a reboot from the console":        func(c *cloud) { c.pass(baremetal.ServerStatusStopping, baremetal.ServerStatusReady) },
		"a server that is being delivered": func(c *cloud) { c.pass(baremetal.ServerStatusDelivering, baremetal.ServerStatusReady) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, backend := newCloud(t)
			inflict(backend)
			backend.wantOneCycle(t, cycle(bounded(t), providertest.NewJob(), open(t, s)))
		})
	}
}

func TestARebootRidesOutARequestThatHangs(t *testing.T) {
	t.Parallel()
	s, backend := newCloud(t)
	s.Provider.(*Provider).client.Transport.(patient).next.ResponseHeaderTimeout = time.Second
	backend.times(1, "POST /stop", func(_ http.ResponseWriter, r *http.Request, usual http.Handler) {
		usual.ServeHTTP(httptest.NewRecorder(), r)
		_, _ = io.Copy(io.Discard, r.Body) // only then does the server see the client leave
		<-r.Context().Done()
	})
	backend.wantOneCycle(t, cycle(bounded(t), providertest.NewJob(), open(t, s)))
}

func TestATakeoverCutsThePowerOnce(t *testing.T) {
	t.Parallel()
	killed := errors.New("killed")
	for cut, reached := 1, true; reached; cut++ {
		s, backend := newCloud(t)
		ctx, kill := context.WithCancelCause(bounded(t))
		requests := 0
		backend.odd = func(http.ResponseWriter, *http.Request, http.Handler) bool {
			requests++
			if requests == cut {
				kill(killed)
			}
			return false
		}
		job := providertest.NewJob()
		err := cycle(ctx, job, open(t, s))
		reached = ctx.Err() != nil
		kill(nil)
		if errors.Is(err, killed) {
			err = cycle(bounded(t), job, open(t, s))
		}
		backend.wantOneCycle(t, err)
	}
}

func TestAServerThatIsStoppingIsOn(t *testing.T) {
	t.Parallel()
	s, backend := newCloud(t)
	backend.server.Status = baremetal.ServerStatusStopping
	if on, err := open(t, s).Power.IsOn(t.Context()); err != nil || !on {
		t.Fatal(on, err)
	}
}

func TestACertainRefusalShowsAtTheFirstRead(t *testing.T) {
	t.Parallel()
	for want, prepare := range map[string]func(*cloud){
		"spec.provider_id":     func(c *cloud) { c.deleted = true },
		"its status is locked": func(c *cloud) { c.server.Status = baremetal.ServerStatusLocked },
		"check credential key": func(c *cloud) { c.times(1, "GET "+serverID, saying(http.StatusUnauthorized, "no")) },
		"403 Forbidden":        func(c *cloud) { c.times(1, "GET "+serverID, saying(http.StatusForbidden, "no")) },
	} {
		s, backend := newCloud(t)
		prepare(backend)
		_, err := open(t, s).Power.IsOn(t.Context())
		if !providers.IsPermanent(err) || !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("want a Permanent error with %q, and got %v", want, err)
		}
	}
}
