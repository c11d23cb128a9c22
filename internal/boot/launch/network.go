package launch

import "net/netip"

// Network is the part of a host's network by which it reaches the edge, the executor, its DNS servers and its gateways.
type Network struct {
	// Links has each link after those that it rests on.
	Links  []Link
	DNS    []netip.Addr
	Search []string
	// Login is the address that the executor has logged in to.
	Login Address
	// Faults names the ways that are missing from Links, since they could not be built again. That to the edge is never one.
	Faults []string
	// LeftOut names the other addresses of the host's ports, such as one that floats between hosts.
	LeftOut []string
}

// Kind is a kind of link.
type Kind string

// The kinds of link that can be carried over.
const (
	Port   Kind = "port"
	Bond   Kind = "bond"
	VLAN   Kind = "vlan"
	Bridge Kind = "bridge"
)

// Link is one network interface.
type Link struct {
	Kind Kind
	Name string
	// MAC is the one that it uses, and OwnMAC the one that a port was made with.
	MAC, OwnMAC string
	MTU         int
	// Lower names the ports of a bond, the one link that carries a VLAN, or a bridge's one way out.
	Lower  []string
	VLANID int
	// These are a bond's, in the kernel's words.
	Mode, LACPRate, HashPolicy string

	Addresses []Address
	Routes    []Route
}

// Address is an address of a link.
type Address struct {
	Prefix netip.Prefix
	// Leased means that it came from DHCP or from a router's advertisement.
	Leased bool
}

// Route is a route. With no Via, To is on the link itself.
type Route struct {
	To     netip.Prefix
	Via    netip.Addr
	Metric int
	// Static means that it was configured on the host, and has not come with a lease.
	Static bool
}
