package dhcp

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"time"
)

// Config is the edge's "dhcp" setting.
type Config struct {
	// Mode is "server", "proxy", or empty for no DHCP.
	Mode       string   `yaml:"mode"`
	Interfaces []string `yaml:"interfaces"`
	// Subnets are those in which a server gives addresses.
	Subnets   []Subnet      `yaml:"subnets"`
	LeaseTime time.Duration `yaml:"lease_time"`
}

// Subnet is one network, on an interface or behind a relay.
type Subnet struct {
	CIDR   netip.Prefix `yaml:"cidr"`
	Router netip.Addr   `yaml:"router"`
	DNS    []netip.Addr `yaml:"dns"`
	NTP    []netip.Addr `yaml:"ntp"`
	Domain string       `yaml:"domain"`
	Search []string     `yaml:"search"`
	MTU    int          `yaml:"mtu"`
	// Relays lists addresses outside the subnet from which a relay forwards its requests, as one does that
	// has several subnets on one link.
	Relays []netip.Addr `yaml:"relays"`
}

var domainName = regexp.MustCompile(`^([A-Za-z0-9_-]{1,63}\.)*[A-Za-z0-9_-]{1,63}$`)

// check's errors start with the key at fault.
func (s Subnet) check() error {
	switch {
	case !s.CIDR.Addr().Is4():
		return errors.New("cidr must be an IPv4 prefix")
	case s.Router.IsValid() && !s.CIDR.Contains(s.Router):
		return fmt.Errorf("router must be inside %s", s.CIDR)
	case slices.ContainsFunc(s.DNS, netip.Addr.Is6):
		return errors.New("dns must be IPv4 addresses")
	case slices.ContainsFunc(s.NTP, netip.Addr.Is6):
		return errors.New("ntp must be IPv4 addresses")
	case slices.ContainsFunc(s.Relays, netip.Addr.Is6):
		return errors.New("relays must be IPv4 addresses")
	case s.MTU != 0 && (s.MTU < 68 || s.MTU > 65535):
		return errors.New("mtu must be from 68 to 65535")
	case s.Domain != "" && !domainName.MatchString(s.Domain):
		return fmt.Errorf("domain must be a name such as example.com, and not %q", s.Domain)
	}
	for _, name := range s.Search {
		if !domainName.MatchString(name) {
			return fmt.Errorf("search must list names such as example.com, and not %q", name)
		}
	}
	return nil
}

// Check says what is wrong with the setting.
func (c Config) Check() error {
	switch {
	case c.Mode == "" && len(c.Interfaces)+len(c.Subnets) == 0:
		return nil
	case c.Mode != "server" && c.Mode != "proxy":
		return errors.New(`dhcp.mode must be "server" or "proxy"`)
	case len(c.Interfaces) == 0:
		return errors.New("dhcp.interfaces must name the interfaces to answer on")
	case (c.Mode == "server") != (len(c.Subnets) > 0):
		return errors.New("dhcp.subnets is needed for a server, and not for a proxy")
	}
	for i, subnet := range c.Subnets {
		if err := subnet.check(); err != nil {
			return fmt.Errorf("dhcp.subnets[%d].%w", i, err)
		}
	}
	return nil
}
