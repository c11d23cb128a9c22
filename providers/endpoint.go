package providers

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"strconv"
	"strings"
)

// BMCEndpoint is a machine's bmc_endpoint, taken apart.
type BMCEndpoint struct {
	// Scheme is "redfish", "redfish+http", "ipmi", "ipmitool" or "amt".
	Scheme string
	// HostPort always has a port.
	HostPort string
	// Path names one system, or is empty.
	Path string
	// Options holds the query, for settings of one BMC.
	Options url.Values
}

var bmcPorts = map[string]string{
	"redfish": "443", "redfish+http": "80", "ipmi": "623", "ipmitool": "623", "amt": "16992",
}

// ParseBMCEndpoint reads a bmc_endpoint. Its errors do not repeat the input, which may hold a password.
func ParseBMCEndpoint(s string) (BMCEndpoint, error) {
	if !strings.Contains(s, "://") {
		s = "redfish://" + bracketed(s)
	}
	u, err := url.Parse(s)
	if err != nil {
		return BMCEndpoint{}, errors.New("not an address or a URL")
	}
	if u.User != nil {
		return BMCEndpoint{}, errors.New("must not hold a login; put that in a credential")
	}
	scheme := u.Scheme
	switch scheme {
	case "https":
		scheme = "redfish"
	case "http":
		scheme = "redfish+http"
	}
	port, ok := bmcPorts[scheme]
	if !ok {
		return BMCEndpoint{}, fmt.Errorf("unknown scheme %q; use redfish, redfish+http, ipmi, ipmitool or amt", scheme)
	}
	hostPort, err := joinHostPort(u.Hostname(), cmp.Or(u.Port(), port))
	if err != nil {
		return BMCEndpoint{}, err
	}
	return BMCEndpoint{Scheme: scheme, HostPort: hostPort, Path: strings.TrimRight(u.Path, "/"), Options: u.Query()}, nil
}

// ParseSSHEndpoint reads "host" or "host:port", and returns host:port.
func ParseSSHEndpoint(s string) (string, error) {
	u, err := url.Parse("ssh://" + bracketed(s))
	if err != nil || u.User != nil || u.Path != "" || u.RawQuery != "" || u.Fragment != "" {
		return "", errors.New("must be host or host:port")
	}
	return joinHostPort(u.Hostname(), cmp.Or(u.Port(), "22"))
}

// bracketed makes a bare IPv6 address fit in a URL.
func bracketed(s string) string {
	if addr, err := netip.ParseAddr(s); err == nil && addr.Is6() {
		return "[" + strings.Replace(s, "%", "%25", 1) + "]"
	}
	return s
}

var hostName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9._-]*$`)

func joinHostPort(host, port string) (string, error) {
	if _, err := netip.ParseAddr(host); err != nil && !hostName.MatchString(host) {
		return "", errors.New("has no valid host name or IP address")
	}
	if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
		return "", errors.New("port must be from 1 to 65535")
	}
	return net.JoinHostPort(strings.ToLower(host), port), nil
}
