package main

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/metalrun/metalrun/internal/boot/launch"
)

// networkState is the kernel's.
type networkState struct {
	links     []netlink.Link
	addresses []netlink.Addr
	// routes are those of the main table.
	routes []netlink.Route
	// lookUp is "ip route get". The source may be the zero address.
	lookUp func(to, source netip.Addr) (netlink.Route, error)
}

func readNetworkState() (*networkState, error) {
	links, err := listSteadily(netlink.LinkList)
	if err != nil {
		return nil, err
	}
	addresses, err := listSteadily(func() ([]netlink.Addr, error) { return netlink.AddrList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, err
	}
	routes, err := listSteadily(func() ([]netlink.Route, error) { return netlink.RouteList(nil, netlink.FAMILY_ALL) })
	if err != nil {
		return nil, err
	}
	return &networkState{links: links, addresses: addresses, routes: routes, lookUp: lookUpRoute}, nil
}

// listSteadily asks again for a list that changed while it was read, as it does where pods come and go.
func listSteadily[T any](list func() ([]T, error)) (items []T, err error) {
	for range 10 {
		items, err = list()
		if !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return items, err
}

func lookUpRoute(to, source netip.Addr) (netlink.Route, error) {
	routes, err := netlink.RouteGetWithOptions(to.AsSlice(), &netlink.RouteGetOptions{SrcAddr: source.AsSlice()})
	if err != nil {
		return netlink.Route{}, err
	}
	if len(routes) == 0 {
		return netlink.Route{}, unix.ENETUNREACH
	}
	return routes[0], nil
}

func (s *networkState) link(index int) netlink.Link {
	at := slices.IndexFunc(s.links, func(link netlink.Link) bool { return link.Attrs().Index == index })
	if at < 0 {
		return nil
	}
	return s.links[at]
}

func isPort(link netlink.Link) bool {
	return link.Type() == "device" && link.Attrs().EncapType == "ether"
}

// ownMAC is the one that a port was made with. A bond gives its own to all of its ports.
func ownMAC(port netlink.Link) net.HardwareAddr {
	attrs := port.Attrs()
	if len(attrs.PermHWAddr) > 0 {
		return attrs.PermHWAddr
	}
	if member, bonded := attrs.Slave.(*netlink.BondSlave); bonded && len(member.PermHardwareAddr) > 0 {
		return member.PermHardwareAddr
	}
	return attrs.HardwareAddr
}

func (s *networkState) portMACs() []string {
	var macs []string
	for _, link := range s.links {
		if isPort(link) {
			macs = append(macs, ownMAC(link).String())
		}
	}
	return macs
}

// lower returns the links beneath one that lead to a port. Those of containers and VMs in a bridge do not.
func (s *networkState) lower(upper netlink.Link) []netlink.Link {
	attrs := upper.Attrs()
	var found []netlink.Link
	for _, link := range s.links {
		isMember := link.Attrs().MasterIndex == attrs.Index
		isParent := upper.Type() == "vlan" && link.Attrs().Index == attrs.ParentIndex
		if (isMember || isParent) && s.leadsToPort(link) {
			found = append(found, link)
		}
	}
	return found
}

func (s *networkState) leadsToPort(link netlink.Link) bool {
	return isPort(link) || len(s.lower(link)) > 0
}

// stack describes a link and all that it rests on, from the bottom up, with no addresses.
func (s *networkState) stack(top netlink.Link) ([]launch.Link, error) {
	lower := s.lower(top)
	described, err := describeLink(top, len(lower))
	if err != nil {
		return nil, err
	}
	var stack []launch.Link
	for _, link := range lower {
		beneath, err := s.stack(link)
		if err != nil {
			return nil, err
		}
		stack = append(stack, beneath...)
		described.Lower = append(described.Lower, link.Attrs().Name)
	}
	return append(stack, described), nil
}

func describeLink(link netlink.Link, lowerLinks int) (launch.Link, error) {
	attrs := link.Attrs()
	described := launch.Link{Name: attrs.Name, MAC: attrs.HardwareAddr.String(), MTU: attrs.MTU}
	if isPort(link) {
		described.Kind = launch.Port
		described.OwnMAC = ownMAC(link).String()
		return described, nil
	}
	unknown := fmt.Errorf("%s is no Ethernet port, and no bond, VLAN or bridge on one", attrs.Name)
	if lowerLinks == 0 {
		return described, unknown
	}
	switch link := link.(type) {
	case *netlink.Bond:
		described.Kind = launch.Bond
		described.Mode = link.Mode.String()
		if link.Mode == netlink.BOND_MODE_802_3AD {
			described.LACPRate = link.LacpRate.String()
		}
		if link.Mode == netlink.BOND_MODE_802_3AD || link.Mode == netlink.BOND_MODE_BALANCE_XOR {
			described.HashPolicy = link.XmitHashPolicy.String()
		}
	case *netlink.Vlan:
		if link.VlanProtocol == netlink.VLAN_PROTOCOL_8021AD {
			return described, fmt.Errorf("%s is a VLAN of 802.1ad", attrs.Name)
		}
		described.Kind = launch.VLAN
		described.VLANID = link.VlanId
	case *netlink.Bridge:
		if link.VlanFiltering != nil && *link.VlanFiltering {
			return described, fmt.Errorf("%s is a bridge that filters VLANs", attrs.Name)
		}
		// With no spanning tree, a second way out could close a loop.
		if lowerLinks > 1 {
			return described, fmt.Errorf("%s is a bridge with more than one way out", attrs.Name)
		}
		described.Kind = launch.Bridge
	default:
		return described, unknown
	}
	return described, nil
}
