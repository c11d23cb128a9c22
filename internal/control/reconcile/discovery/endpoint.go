package discovery

import (
	"net"
	"net/netip"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers/redfish"
)

// endpoint is the bmc_endpoint that a new machine gets for the system at a path.
func (a answer) endpoint(path string) string {
	endpoint := a.scheme + "://" + net.JoinHostPort(a.host, a.port) + path
	if a.legacyTLS {
		return endpoint + "?tls=legacy"
	}
	return endpoint
}

// spelling is a bmc_endpoint as its operator wrote it. Each part may be empty but the address.
type spelling struct{ scheme, address, path, query string }

func spellingOf(endpoint string) spelling {
	var s spelling
	if scheme, rest, ok := strings.Cut(endpoint, "://"); ok {
		s.scheme = scheme
		endpoint = rest
	}
	s.address, s.query, _ = strings.Cut(endpoint, "?")
	if i := strings.Index(s.address, "/"); i >= 0 {
		s.path = s.address[i:]
		s.address = s.address[:i]
	}
	return s
}

func (s spelling) String() string {
	text := s.address
	if addr, err := netip.ParseAddr(text); err == nil && addr.Is6() {
		text = "[" + text + "]"
	}
	if s.scheme != "" {
		text = s.scheme + "://" + text
	}
	text += s.path
	if s.query != "" {
		text += "?" + s.query
	}
	return text
}

// endpointFor returns a bmc_endpoint that leads a machine to a system, and changes no more of its own than that needs.
func endpointFor(machine *v1.Machine, a answer, found redfish.Identity, moved bool) string {
	written := machine.GetSpec().GetBmcEndpoint()
	if written == "" {
		return a.endpoint(found.Path)
	}
	old := bmcOf(machine)
	s := spellingOf(written)
	if !speaksRedfish(machine) {
		if moved {
			s.address = movedAddress(s.address, portOf(machine), a.host, portOf(machine))
		}
	} else {
		if moved {
			s.address = movedAddress(s.address, portOf(machine), a.host, a.port)
		}
		if moved && old.Scheme != a.scheme {
			s.scheme = overTransport(s.scheme, a.scheme)
			s.address = net.JoinHostPort(a.host, a.port)
		}
		if !mayLeadTo(machine, found) || (old.Path == "" && found.Path != "") {
			s.path = found.SystemPath
		}
		if a.legacyTLS && !old.Options.Has("tls") {
			s.query = strings.TrimPrefix(s.query+"&tls=legacy", "&")
		}
	}
	if s == spellingOf(written) {
		return written
	}
	return s.String()
}

// movedAddress leaves the port out if it was left out, and is still the same.
func movedAddress(old, oldPort, host, port string) string {
	address := net.JoinHostPort(host, port)
	if _, _, err := net.SplitHostPort(old); err != nil && port == oldPort {
		return strings.TrimSuffix(address, ":"+port)
	}
	return address
}

// overTransport respells a scheme for Redfish with or without TLS, and keeps what else it says.
func overTransport(written, scheme string) string {
	driver, _, _ := strings.Cut(strings.ToLower(written), "+")
	if driver == "" || driver == "http" || driver == "https" {
		return scheme
	}
	return driver + strings.TrimPrefix(scheme, "redfish")
}
