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
	"slices"
	"sync"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/server4"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/mac"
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
		if !subnet.CIDR.Addr().Is4() || (subnet.Router.IsValid() && !subnet.CIDR.Contains(subnet.Router)) ||
			slices.ContainsFunc(subnet.DNS, netip.Addr.Is6) {
			return fmt.Errorf("dhcp.subnets[%d] must have an IPv4 cidr, a router inside it, and IPv4 dns", i)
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
