// Package netplan checks a machine's network, and writes it for netplan, cloud-init and NetworkManager.
package netplan

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// Kind is a kind of link, named as its section of a netplan file is.
type Kind string

// The kinds of link.
const (
	Ethernet Kind = "ethernets"
	Bond     Kind = "bonds"
	VLAN     Kind = "vlans"
	Bridge   Kind = "bridges"
)

var kinds = []Kind{Ethernet, Bond, VLAN, Bridge}

// Config is a valid network, from either form of spec.network.
type Config struct {
	// Links is in the order of their kinds.
	Links  []*Link
	byName map[string]*Link
	// file is the operator's netplan file, if the network was given as one.
	file *file
}

// Link is one network interface.
type Link struct {
	Kind Kind
	Name string

	// An ethernet is found by MatchMAC or MatchName, or with neither by its Name.
	MatchMAC, MatchName string
	// SetName is the name that the port is given, if any.
	SetName string
	// MAC replaces the link's own.
	MAC string
	// Members are those of a bond or a bridge.
	Members []string
	// Parameters are those of a bond or a bridge, by netplan's names.
	Parameters []Parameter
	// Parent carries a VLAN.
	Parent string
	VLANID int

	MTU          int
	DHCP4, DHCP6 DHCP
	// With neither of these, router advertisements are left to the kernel.
	AcceptRA, RefuseRA bool
	NoLinkLocal        bool
	Optional           bool
	Addresses          []netip.Prefix
	Routes             []Route
	DNS                []netip.Addr
	Search             []string

	// partial means that the netplan file says more of the link than these fields hold.
	partial bool
}

// Parameter is one setting of a bond or a bridge.
type Parameter struct{ Name, Value string }

// DHCP is how a link uses DHCP for one address family.
type DHCP struct {
	On, IgnoreDNS, IgnoreRoutes bool
	Metric                      int
}

// Route is a static route. With no Via, To is on the link itself.
type Route struct {
	To     netip.Prefix
	Via    netip.Addr
	Metric int
	// OnLink means that Via is on the link, though in none of its prefixes.
	OnLink bool
}

// Load checks that a network's parts fit together. Its errors start with the field at fault.
func Load(network *v1.Network) (*Config, error) {
	if network.GetNetplan() == "" {
		return fromFields(network)
	}
	fileAlone := &v1.Network{Netplan: network.GetNetplan()}
	if proto.Size(network) != proto.Size(fileAlone) {
		return nil, errors.New("netplan: is the whole network, so leave out ethernets, bonds, vlans and bridges")
	}
	config, err := fromFile(network.GetNetplan())
	if err != nil {
		return nil, fmt.Errorf("netplan: %w", err)
	}
	return config, nil
}

// Link returns the link of a name, or nil.
func (c *Config) Link(name string) *Link { return c.byName[name] }

// register puts a link in Links, and lets Link find it.
func (c *Config) register(link *Link) {
	if c.byName == nil {
		c.byName = map[string]*Link{}
	}
	c.byName[link.Name] = link
	c.Links = append(c.Links, link)
}

// controllerOf returns the bond or bridge that a link is a member of, or nil.
func (c *Config) controllerOf(member *Link) *Link {
	for _, link := range c.Links {
		if slices.Contains(link.Members, member.Name) {
			return link
		}
	}
	return nil
}

// lowerNames names the links that carry a link's frames. The first is "" unless it is a VLAN.
func (l *Link) lowerNames() []string { return append([]string{l.Parent}, l.Members...) }

// beneath returns the links that carry a link's frames.
func (c *Config) beneath(link *Link) []*Link {
	var lower []*Link
	for _, name := range link.lowerNames() {
		if found := c.Link(name); found != nil {
			lower = append(lower, found)
		}
	}
	return lower
}

// maxNesting is how many links Linux lets rest on one another.
const maxNesting = 8

// bottomUp returns the links, each after all that are beneath it.
func (c *Config) bottomUp() ([]*Link, error) {
	var order []*Link
	placed := map[*Link]bool{}
	waits := func(link *Link) bool { return !placed[link] }
	for range maxNesting {
		start := len(order)
		for _, link := range c.Links {
			if waits(link) && !slices.ContainsFunc(c.beneath(link), waits) {
				order = append(order, link)
			}
		}
		for _, link := range order[start:] {
			placed[link] = true
		}
	}
	if index := slices.IndexFunc(c.Links, waits); index >= 0 {
		return nil, fmt.Errorf("%s rests on a loop of links, or on more than Linux can stack", c.Links[index].Name)
	}
	return order, nil
}

// FirstPort follows a link down, through each first member, to a physical port. It returns nil if there
// is none. vlanID is that of a VLAN on the way, or 0.
func (c *Config) FirstPort(link *Link) (port *Link, vlanID int) {
	for link.Kind != Ethernet {
		lower := c.beneath(link)
		if len(lower) == 0 {
			return nil, 0
		}
		if link.Kind == VLAN {
			vlanID = link.VLANID
		}
		link = lower[0]
	}
	return link, vlanID
}

// HasAddress reports whether some link has an IP address.
func (c *Config) HasAddress(ip string) bool {
	addr, _ := netip.ParseAddr(ip) // what is no address matches none
	for _, link := range c.Links {
		if slices.ContainsFunc(link.Addresses, func(own netip.Prefix) bool { return own.Addr() == addr }) {
			return true
		}
	}
	return false
}

// InfiniBand reports whether the link is a port with InfiniBand's address of twenty bytes.
func (l *Link) InfiniBand() bool { return len(l.MatchMAC) == infiniBandAddressSize*3-1 }

func (l *Link) parameter(name string) string {
	for _, p := range l.Parameters {
		if p.Name == name {
			return p.Value
		}
	}
	return ""
}

// dhcpFor returns the link's DHCP settings for the family of an address.
func (l *Link) dhcpFor(addr netip.Addr) DHCP {
	if addr.Is4() {
		return l.DHCP4
	}
	return l.DHCP6
}
