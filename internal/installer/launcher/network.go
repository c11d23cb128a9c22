package main

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/metalrun/metalrun/internal/boot/launch"
)

// description gathers the part of a network that is worth carrying over. A host's other addresses and routes are mostly
// those of its pods and services, which must not outlive it.
type description struct {
	*networkState
	launch.Network
}

// describe returns the host's ways to the edge, to its gateways, to the other end of an SSH connection, and to its
// DNS servers. Only the first is needed, and the others are Faults if they cannot be built again.
func (s *networkState) describe(edge netip.Addr, connection string, dns resolvers) (launch.Network, error) {
	d := &description{networkState: s, Network: launch.Network{DNS: dns.servers, Search: dns.search}}
	if err := d.addWay(edge, netip.Addr{}); err != nil {
		return launch.Network{}, fmt.Errorf("the installer could not take the host's way to the edge: %w", err)
	}
	for _, route := range s.routes {
		if isDefault(route) {
			d.noteFault("its default route", d.addDefault(route))
		}
	}
	d.noteFault("the way to the executor", d.addLogin(connection))
	for _, server := range dns.servers {
		err := d.addWay(server, netip.Addr{})
		// A server that the host cannot reach now is no loss.
		if !errors.Is(err, unix.ENETUNREACH) {
			d.noteFault("the way to the DNS server "+server.String(), err)
		}
	}
	d.noteLeftOut()
	return d.Network, nil
}

func (d *description) noteFault(what string, err error) {
	if err != nil {
		d.Faults = append(d.Faults, fmt.Sprintf("%s: %v", what, err))
	}
}

func (d *description) addLogin(connection string) error {
	words := strings.Fields(connection)
	if len(words) != 4 {
		return errors.New("sshd has set no SSH_CONNECTION")
	}
	client, err := netip.ParseAddr(words[0])
	if err != nil {
		return err
	}
	server, err := netip.ParseAddr(words[2])
	if err != nil {
		return err
	}
	server = server.Unmap()
	if own, found := d.findAddress(server); found {
		d.Login = addressOf(own)
	}
	return d.addWay(client.Unmap(), server)
}

// addWay adds what the host uses to reach an address. The source may be left to the kernel.
func (d *description) addWay(to, source netip.Addr) error {
	way, err := d.lookUp(to, source)
	if err != nil {
		return fmt.Errorf("find the route to %s: %w", to, err)
	}
	if way.Via != nil {
		return fmt.Errorf("the route to %s has a gateway of another address family", to)
	}
	if !source.IsValid() {
		source = toAddr(way.Src)
	}
	own, found := d.findAddress(source)
	if !found {
		return fmt.Errorf("the host has no address from which to reach %s", to)
	}
	link, err := d.addLink(way.LinkIndex)
	if err != nil {
		return err
	}
	if own.LinkIndex != way.LinkIndex {
		return fmt.Errorf("its address %s is not on %s, by which it reaches %s", source, link.Name, to)
	}
	addOnce(&link.Addresses, addressOf(own))
	if way.Gw == nil && addressOf(own).Prefix.Contains(to) {
		return nil
	}
	addOnce(&link.Routes, d.routeBehind(way, to))
	return nil
}

// routeBehind returns the main table's route that a way follows, or if it follows a rule, one for that address alone.
func (d *description) routeBehind(way netlink.Route, to netip.Addr) launch.Route {
	var best *launch.Route
	for _, route := range d.routes {
		route = firstHop(route)
		described := routeOf(route)
		if route.LinkIndex != way.LinkIndex || !route.Gw.Equal(way.Gw) || !described.To.Contains(to) {
			continue
		}
		if best == nil || described.To.Bits() > best.To.Bits() {
			best = &described
		}
	}
	if best == nil {
		return launch.Route{To: netip.PrefixFrom(to, to.BitLen()), Via: toAddr(way.Gw)}
	}
	return *best
}

func (d *description) addDefault(route netlink.Route) error {
	route = firstHop(route)
	if route.Via != nil {
		return errors.New("it has a gateway of another address family")
	}
	link, err := d.addLink(route.LinkIndex)
	if err != nil {
		return err
	}
	described := routeOf(route)
	for _, own := range d.addresses {
		address := addressOf(own).Prefix.Addr()
		fits := own.LinkIndex == route.LinkIndex && address.Is4() == described.To.Addr().Is4() && address.IsGlobalUnicast()
		if fits && (route.Src == nil || route.Src.Equal(own.IP)) {
			addOnce(&link.Addresses, addressOf(own))
			addOnce(&link.Routes, described)
			return nil
		}
	}
	return nil // with no address, the route is of no use
}

// addLink adds a link with those beneath it. What it returns is good until the next call.
func (d *description) addLink(index int) (*launch.Link, error) {
	top := d.link(index)
	if top == nil {
		return nil, fmt.Errorf("the host has no link number %d", index)
	}
	stack, err := d.stack(top)
	if err != nil {
		return nil, err
	}
	for _, link := range stack {
		if d.described(link.Name) == nil {
			d.Links = append(d.Links, link)
		}
	}
	return d.described(top.Attrs().Name), nil
}

func (d *description) described(name string) *launch.Link {
	index := slices.IndexFunc(d.Links, func(link launch.Link) bool { return link.Name == name })
	if index < 0 {
		return nil
	}
	return &d.Links[index]
}

func (d *description) noteLeftOut() {
	for _, own := range d.addresses {
		link := d.link(own.LinkIndex)
		address := addressOf(own)
		if link == nil || !d.leadsToPort(link) || !address.Prefix.Addr().IsGlobalUnicast() {
			continue
		}
		described := d.described(link.Attrs().Name)
		if described == nil || !slices.Contains(described.Addresses, address) {
			d.LeftOut = append(d.LeftOut, fmt.Sprintf("%s on %s", address.Prefix, link.Attrs().Name))
		}
	}
}

func (s *networkState) findAddress(addr netip.Addr) (netlink.Addr, bool) {
	index := slices.IndexFunc(s.addresses, func(own netlink.Addr) bool { return toAddr(own.IP) == addr })
	if index < 0 {
		return netlink.Addr{}, false
	}
	return s.addresses[index], true
}

func isDefault(route netlink.Route) bool {
	return route.Type == unix.RTN_UNICAST && routeOf(route).To.Bits() == 0
}

// firstHop makes a plain route of one that has several gateways.
func firstHop(route netlink.Route) netlink.Route {
	if len(route.MultiPath) > 0 {
		route.LinkIndex = route.MultiPath[0].LinkIndex
		route.Gw = route.MultiPath[0].Gw
		route.Via = route.MultiPath[0].Via
	}
	return route
}

func routeOf(route netlink.Route) launch.Route {
	return launch.Route{To: toPrefix(route.Dst), Via: toAddr(route.Gw), Metric: route.Priority, Static: route.Protocol == unix.RTPROT_STATIC}
}

func addressOf(own netlink.Addr) launch.Address {
	return launch.Address{Prefix: toPrefix(own.IPNet), Leased: own.Flags&unix.IFA_F_PERMANENT == 0}
}

func toAddr(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip) // nil gives the zero address
	return addr.Unmap()
}

func toPrefix(network *net.IPNet) netip.Prefix {
	if network == nil {
		return netip.Prefix{}
	}
	bits, _ := network.Mask.Size()
	return netip.PrefixFrom(toAddr(network.IP), bits)
}

func addOnce[T comparable](list *[]T, item T) {
	if !slices.Contains(*list, item) {
		*list = append(*list, item)
	}
}
