// Package dhcp is the edge's DHCP: a server of reservations, or a proxy that adds boot options beside a
// server that we do not control. It keeps no leases, so any number of edges can answer.
package dhcp

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"sync"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/dhcpv4/server4"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/network/mac"
)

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
			serving.Go(func() { s.serve(conn, link{local: local, port: port}) })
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
	if err != nil {
		return nil, err
	}
	for _, addr := range addrs {
		prefix, err := netip.ParsePrefix(addr.String())
		if err == nil && prefix.Addr().Is4() {
			local = append(local, prefix.Addr())
		}
	}
	if len(local) == 0 {
		return nil, errors.New("has no IPv4 address")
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
		to := replyAddress(req, reply, from, on)
		if _, err := conn.WriteToUDP(reply.ToBytes(), to); err != nil {
			s.Log.Debug("could not send a DHCP reply", "to", to, "error", err)
		}
	}
}

func replyAddress(req, reply *dhcpv4.DHCPv4, from *net.UDPAddr, on link) *net.UDPAddr {
	switch {
	case on.port == proxyPort:
		return from
	case !req.GatewayIPAddr.IsUnspecified():
		return &net.UDPAddr{IP: req.GatewayIPAddr, Port: dhcpv4.ServerPort}
	case !req.ClientIPAddr.IsUnspecified() && reply.MessageType() != dhcpv4.MessageTypeNak:
		return &net.UDPAddr{IP: req.ClientIPAddr, Port: dhcpv4.ClientPort}
	}
	return &net.UDPAddr{IP: net.IPv4bcast, Port: dhcpv4.ClientPort}
}
