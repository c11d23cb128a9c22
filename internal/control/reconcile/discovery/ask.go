package discovery

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/providerhost"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/redfish"
)

// readTimeout allows for a BMC with many ports, which takes many seconds over each request.
const readTimeout = 10 * time.Minute

var errLegacyTLS = errors.New("it has only old TLS versions or ciphers; update its firmware, or scan with allow_legacy_tls")

// answer is what one address said. With no systems and no error, no BMC is there.
type answer struct {
	scheme, host, port string
	legacyTLS          bool
	credentialID       string
	systems            []redfish.Identity
	err                error
	// unidentified means that something is there which may be a BMC, and has not said what it manages.
	unidentified bool
}

// answerAt asks an address, unless this batch has already done so.
func (s *scanner) answerAt(ctx context.Context, host, port string) answer {
	return s.once(net.JoinHostPort(host, port), func() answer { return s.ask(ctx, host, port) })
}

func (s *scanner) once(key string, ask func() answer) answer {
	asked, _ := s.answers.LoadOrStore(key, sync.OnceValue(ask))
	return asked.(func() answer)()
}

func (s *scanner) ask(ctx context.Context, host, port string) answer {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	// A known BMC is reached as its machine reaches it, so the same pin and options hold.
	endpoint := providers.BMCEndpoint{Scheme: s.scheme, HostPort: net.JoinHostPort(host, port), Options: url.Values{}}
	machines := s.known.behind(host, port)
	i := slices.IndexFunc(machines, speaksRedfish)
	expected := i >= 0
	if expected {
		endpoint = bmcOf(machines[i])
	}
	a := answer{scheme: endpoint.Scheme, host: host, port: port}

	greeting, err := greet(ctx, endpoint, expected)
	switch {
	case errors.Is(err, redfish.ErrNoConnection), errors.Is(err, redfish.ErrNotRedfish):
		return a
	case errors.Is(err, redfish.ErrNoGreeting):
		a.unidentified = true
		return a
	case err != nil:
		a.err = err
		return a
	}
	a.legacyTLS = greeting.LegacyTLS
	if a.legacyTLS && !endpoint.Options.Has("tls") {
		if !s.req.GetAllowLegacyTls() {
			a.err = errLegacyTLS
			return a
		}
		endpoint.Options.Set("tls", "legacy")
	}

	bmc, err := s.logIn(ctx, a, endpoint, greeting)
	if err != nil {
		a.err = err
		return a
	}
	a.credentialID = bmc.Machine.GetSpec().GetBmcCredentialRef()
	a.systems, a.err = bmc.AwaitSystems(ctx)
	if a.err == nil && len(a.systems) == 0 {
		a.err = errors.New("it lists no system that can be powered")
	}
	return a
}

// greet gives a BMC that is expected a moment to get its link back.
func greet(ctx context.Context, endpoint providers.BMCEndpoint, expected bool) (redfish.Greeting, error) {
	for try := 1; ; try++ {
		greeting, err := redfish.Greet(ctx, endpoint)
		if !expected || try == 3 || !errors.Is(err, redfish.ErrNoConnection) {
			return greeting, err
		}
		if err := loop.Pause(ctx, time.Second, nil); err != nil {
			return greeting, err
		}
	}
}

// covers reports whether an address is one that the scan was told to ask.
func (s *scanner) covers(host, port string) bool { return s.covered[host] && port == s.port }

// oldBMCAsker returns a function that asks the BMC at a machine's bmc_endpoint, inside the ranges or not.
func (s *scanner) oldBMCAsker(ctx context.Context) askFunc {
	return func(machine *v1.Machine) answer {
		hosts := s.known.hostsOf(machine)
		if len(hosts) == 0 {
			return answer{}
		}
		host := hosts[0]
		if i := slices.IndexFunc(hosts, func(host string) bool { return s.covered[host] }); i >= 0 {
			host = hosts[i]
		}
		if speaksRedfish(machine) {
			return s.answerAt(ctx, host, portOf(machine))
		}
		a := s.answerAt(ctx, host, s.port)
		if a.err == nil && len(a.systems) > 0 {
			return a
		}
		endpoint := bmcOf(machine)
		return s.once(endpoint.Scheme+" "+endpoint.HostPort, func() answer {
			return answer{unidentified: listens(ctx, endpoint)}
		})
	}
}

// ipmiGreeting is Get Channel Authentication Capabilities, which a BMC answers with no login.
var ipmiGreeting = []byte{
	0x06, 0x00, 0xff, 0x07, // RMCP
	0, 0, 0, 0, 0, 0, 0, 0, 0, 9, // no session, and the length of the rest
	0x20, 0x18, 0xc8, 0x81, 0x00, 0x38, 0x8e, 0x04, 0xb5,
}

// listens reports whether anything answers at an endpoint for IPMI or AMT.
func listens(ctx context.Context, endpoint providers.BMCEndpoint) bool {
	const wait = 3 * time.Second
	network := "tcp"
	if strings.HasPrefix(endpoint.Scheme, "ipmi") {
		network = "udp"
	}
	dialer := net.Dialer{Timeout: wait}
	conn, err := dialer.DialContext(ctx, network, endpoint.HostPort)
	if err != nil {
		return false
	}
	defer conn.Close()
	if network == "tcp" {
		return true
	}
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	defer stop()
	for range 3 {
		err := pingIPMI(conn, wait)
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return err == nil
		}
	}
	return false
}

func pingIPMI(conn net.Conn, wait time.Duration) error {
	if err := conn.SetDeadline(time.Now().Add(wait)); err != nil {
		return err
	}
	if _, err := conn.Write(ipmiGreeting); err != nil {
		return err
	}
	_, err := conn.Read(make([]byte, 512))
	return err
}

// trusting replaces a pin that differs.
type trusting struct{ *providerhost.Site }

func (t trusting) Trust(ctx context.Context, peer, identity string) error {
	err := t.Site.Trust(ctx, peer, identity)
	if !errors.Is(err, providers.ErrPinChanged) {
		return err
	}
	if _, err := t.Store.AcceptPin(ctx, peer, identity); err != nil {
		return fmt.Errorf("accept its new certificate: %w", err)
	}
	return nil
}
