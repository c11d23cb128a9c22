// Package lab runs QEMU machines, each behind a Redfish BMC, on a bridge in a network namespace.
package lab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync/atomic"

	"github.com/vishvananda/netlink"

	"github.com/metalrun/metalrun/internal/edge"
	"github.com/metalrun/metalrun/internal/edge/dhcp"
	"github.com/metalrun/metalrun/internal/lab/netns"
	"github.com/metalrun/metalrun/internal/network/mac"
)

// Network is a bridge, on which this process has the first address.
type Network struct {
	Bridge string
	Prefix netip.Prefix
	Addr   netip.Addr

	link   netlink.Link
	number byte
	hosts  atomic.Uint32
}

var networks atomic.Uint32

// NewNetwork makes a bridge with a subnet of its own. It refuses to outside the lab's namespace.
func NewNetwork() (*Network, error) {
	if !netns.Inside() {
		return nil, errors.New("a lab network may only be made in a namespace of its own")
	}
	n := &Network{number: byte(networks.Add(1))}
	n.Bridge = fmt.Sprint("lab", n.number)
	n.Addr = netip.AddrFrom4([4]byte{10, 77, n.number, 1})
	n.Prefix = netip.PrefixFrom(n.Addr, 24).Masked()
	// With a MAC of its own, the bridge does not change it as ports come and go.
	ownMAC := net.HardwareAddr{0x52, 0x54, 0, 0x77, n.number, 1}
	n.link = &netlink.Bridge{LinkAttrs: netlink.LinkAttrs{Name: n.Bridge, HardwareAddr: ownMAC}}
	if err := netlink.LinkAdd(n.link); err != nil {
		return nil, fmt.Errorf("make a bridge: %w", err)
	}
	address := &netlink.Addr{IPNet: &net.IPNet{IP: n.Addr.AsSlice(), Mask: net.CIDRMask(24, 32)}}
	if err := netlink.AddrAdd(n.link, address); err != nil {
		return nil, err
	}
	if err := netlink.LinkSetUp(n.link); err != nil {
		return nil, err
	}
	// A bridge has no link until one of its ports has, and Kea will not listen on one that has none.
	spare := &netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: n.Bridge + "-a"}, PeerName: n.Bridge + "-b"}
	if err := n.Attach(spare); err != nil {
		return nil, err
	}
	peer := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: spare.PeerName}}
	if err := netlink.LinkSetUp(peer); err != nil {
		return nil, err
	}
	return n, nil
}

// NextHost returns an unused MAC and address.
func (n *Network) NextHost() (mac.Addr, netip.Addr) {
	host := byte(10 + n.hosts.Add(1))
	return mac.Addr{0x52, 0x54, 0, 0x77, n.number, host}, netip.AddrFrom4([4]byte{10, 77, n.number, host})
}

// Attach makes a link and plugs it into the bridge.
func (n *Network) Attach(link netlink.Link) error {
	if err := netlink.LinkAdd(link); err != nil {
		return fmt.Errorf("make %s: %w", link.Attrs().Name, err)
	}
	if err := netlink.LinkSetMaster(link, n.link); err != nil {
		return err
	}
	return netlink.LinkSetUp(link)
}

// Serve sets an edge to be the network's DHCP, TFTP and boot server.
func (n *Network) Serve(c *edge.Config) {
	c.BootAddr = n.Addr.String() + ":7402"
	c.TFTPAddr = n.Addr.String() + ":69"
	c.DHCP = dhcp.Config{Mode: "server", Interfaces: []string{n.Bridge}, Subnets: []dhcp.Subnet{{CIDR: n.Prefix}}}
	c.InstallerArgs = "console=ttyS0 quiet mitigations=off"
}
