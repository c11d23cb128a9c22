// Package dhcp is the edge's DHCP: a server of reservations, or a proxy that adds boot options beside a
// server that we do not control. It keeps no leases, so any number of edges can answer.
package dhcp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"sync"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/server4"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/network/mac"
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

// Machines is what the server needs of the boot tables.
type Machines interface {
	// Lookup returns the entry of a MAC, or nil. Before the first sync it is not ready.
	Lookup(mac.Addr) (entry *v1.BootEntry, ready bool)
	// Saw notes that a MAC tried to netboot.
	Saw(addr mac.Addr, outcome string)
	// SawLoader notes that a MAC's machine is running iPXE.
	SawLoader(addr mac.Addr)
}

// Server answers DHCP.
type Server struct {
	Config
	Machines Machines
	// Machines are sent to AdvertiseAddr for HTTP, or without one to BootPort on the interface's address.
	AdvertiseAddr string
	BootPort      int
	Log           *slog.Logger
}

// proxyPort is where PXE firmware asks a proxy for its boot file.
const proxyPort = 4011

// Run serves until ctx ends.
func (s *Server) Run(ctx context.Context) error {
	ports := []int{dhcpv4.ServerPort}
	if s.Mode == "proxy" {
		ports = append(ports, proxyPort)
	}
	var serving sync.WaitGroup
	defer serving.Wait()
	for _, name := range s.Interfaces {
		local, err := addressesOf(name)
		if err != nil {
			return fmt.Errorf("dhcp.interfaces: %s: %w", name, err)
		}
		for _, port := range ports {
			conn, err := server4.NewIPv4UDPConn(name, &net.UDPAddr{Port: port})
			if err != nil {
				return fmt.Errorf("DHCP on %s port %d: %w", name, port, err)
			}
			defer conn.Close()
			serving.Go(func() { s.serve(conn, link{local, port}) })
		}
	}
	<-ctx.Done()
	return nil
}

// link is where a request arrived.
type link struct {
	local []netip.Addr
	port  int
}

func addressesOf(name string) (local []netip.Addr, err error) {
	device, err := net.InterfaceByName(name)
	if err != nil {
		return nil, err
	}
	addrs, err := device.Addrs()
	for _, addr := range addrs {
		if prefix, err := netip.ParsePrefix(addr.String()); err == nil && prefix.Addr().Is4() {
			local = append(local, prefix.Addr())
		}
	}
	if len(local) == 0 {
		return nil, cmp.Or(err, errors.New("has no IPv4 address"))
	}
	return local, nil
}

func (s *Server) serve(conn *net.UDPConn, on link) {
	buffer := make([]byte, 4096)
	for {
		n, from, err := conn.ReadFromUDP(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		req, reply := s.handle(buffer[:n], on)
		if reply == nil {
			continue
		}
		to := &net.UDPAddr{IP: net.IPv4bcast, Port: dhcpv4.ClientPort}
		switch {
		case on.port == proxyPort:
			to = from
		case !req.GatewayIPAddr.IsUnspecified():
			to = &net.UDPAddr{IP: req.GatewayIPAddr, Port: dhcpv4.ServerPort}
		case !req.ClientIPAddr.IsUnspecified() && reply.MessageType() != dhcpv4.MessageTypeNak:
			to.IP = req.ClientIPAddr
		}
		if _, err := conn.WriteToUDP(reply.ToBytes(), to); err != nil {
			s.Log.Debug("could not send a DHCP reply", "to", to, "error", err)
		}
	}
}
