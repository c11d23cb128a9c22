package providers

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// BMCEndpoint is a machine's bmc_endpoint, taken apart.
type BMCEndpoint struct {
	// Scheme is "redfish", "redfish+http", "ipmi", "ipmitool", "amt" or "amt+https", whatever the spelling.
	Scheme string
	// HostPort always has a port.
	HostPort string
	// Path names one system, or is empty.
	Path string
	// Options holds the query, for settings of one BMC.
	Options url.Values
	// Netboot is the mode that the spelling implies, as redfish-virtualmedia:// does, or "".
	Netboot NetbootMode
}

var bmcPorts = map[string]string{
	"redfish":      "443",
	"redfish+http": "80",
	"ipmi":         "623",
	"ipmitool":     "623",
	"amt":          "16992",
	"amt+https":    "16993",
}

// ParseBMCEndpoint reads a bmc_endpoint. Its errors do not repeat the input, which may hold a password.
func ParseBMCEndpoint(s string) (BMCEndpoint, error) {
	bare := !strings.Contains(s, "://")
	if bare {
		s = "redfish://" + bracketed(s)
	}
	u, err := url.Parse(s)
	if err != nil {
		return BMCEndpoint{}, errors.New("not an address or a URL")
	}
	if u.User != nil {
		return BMCEndpoint{}, errors.New("must not hold a login; put that in a credential")
	}
	scheme, netboot := readScheme(u.Scheme)
	switch {
	case scheme == "":
		return BMCEndpoint{}, fmt.Errorf("unknown scheme %q; "+
			"use redfish, redfish+http, redfish-virtualmedia, ipmi, ipmitool, amt or amt+https", u.Scheme)
	case bare && u.Port() == bmcPorts["ipmi"]:
		scheme = "ipmi"
	case u.Scheme == "amt" && u.Port() == bmcPorts["amt+https"]:
		scheme = "amt+https"
	}
	hostPort, err := joinHostPort(u.Hostname(), cmp.Or(u.Port(), bmcPorts[scheme]))
	if err != nil {
		return BMCEndpoint{}, err
	}
	return BMCEndpoint{
		Scheme:   scheme,
		HostPort: hostPort,
		Path:     systemPath(u.Path),
		Options:  u.Query(),
		Netboot:  netboot,
	}, nil
}

// redfishScheme matches our spellings and Metal3's, such as idrac-virtualmedia+https. Its drivers for one
// vendor are for BMCs that speak Redfish too.
var redfishScheme = regexp.MustCompile(`^(?:redfish|idrac|ilo[4-7]|irmc|ibmc)(?:-(redfish|virtualmedia|uefihttp))?(\+https?)?$`)

// readScheme returns "" for a spelling that it does not know.
func readScheme(spelling string) (scheme string, netboot NetbootMode) {
	switch spelling {
	case "https":
		return "redfish", ""
	case "http":
		return "redfish+http", ""
	case "ipmi", "libvirt":
		return "ipmi", ""
	case "amt", "amt+http":
		return "amt", ""
	case "ipmitool", "amt+https":
		return spelling, ""
	}
	parts := redfishScheme.FindStringSubmatch(spelling)
	if parts == nil {
		return "", ""
	}
	driver := parts[1]
	transport := parts[2]
	switch driver {
	case "virtualmedia":
		netboot = MediaBoot
	case "uefihttp":
		netboot = HTTPBoot
	}
	if transport == "+http" {
		return "redfish+http", netboot
	}
	return "redfish", netboot
}

// systemPath drops a path that leads to the service or to all of its systems, and so names none.
func systemPath(path string) string {
	path = strings.TrimRight(path, "/")
	if slices.Contains([]string{"/redfish", "/redfish/v1", "/redfish/v1/systems", "/wsman"}, strings.ToLower(path)) {
		return ""
	}
	return path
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
	addr, err := netip.ParseAddr(s)
	if err != nil || !addr.Is6() {
		return s
	}
	return "[" + strings.Replace(s, "%", "%25", 1) + "]"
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
