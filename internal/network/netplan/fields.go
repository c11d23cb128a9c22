package netplan

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// fromFields reads a network that is given as ethernets, bonds, VLANs and bridges.
func fromFields(network *v1.Network) (*Config, error) {
	c := &Config{}
	for i, port := range network.GetEthernets() {
		if err := c.addEthernet(port); err != nil {
			return nil, fmt.Errorf("ethernets[%d].%w", i, err)
		}
	}
	for i, bond := range network.GetBonds() {
		if err := c.addBond(bond); err != nil {
			return nil, fmt.Errorf("bonds[%d].%w", i, err)
		}
	}
	for i, vlan := range network.GetVlans() {
		link := &Link{Kind: VLAN, Name: vlan.GetName(), Parent: vlan.GetLink(), VLANID: int(vlan.GetId())}
		if err := c.add(link, vlan.GetAddressing()); err != nil {
			return nil, fmt.Errorf("vlans[%d].%w", i, err)
		}
	}
	for i, bridge := range network.GetBridges() {
		if err := c.addBridge(bridge); err != nil {
			return nil, fmt.Errorf("bridges[%d].%w", i, err)
		}
	}
	// A VLAN may be in a bridge or on one, so what carries it is known only now.
	for i, vlan := range network.GetVlans() {
		if parent := c.Link(vlan.GetLink()); parent == nil || parent.Kind == VLAN {
			return nil, fmt.Errorf("vlans[%d].link: %.20q is not an ethernet, a bond or a bridge", i, vlan.GetLink())
		}
	}
	order, err := c.bottomUp()
	if err != nil {
		return nil, fmt.Errorf("bridges: %w", err)
	}
	if err := c.checkInfiniBand(); err != nil {
		return nil, err
	}
	c.inheritMACs()
	c.spreadMTUs(order)
	return c, nil
}

func (c *Config) addEthernet(port *v1.Ethernet) error {
	addr, err := parseHardwareAddress(port.GetMacAddress())
	if err != nil {
		return fmt.Errorf("mac_address: %w", err)
	}
	if slices.ContainsFunc(c.Links, func(other *Link) bool { return other.MatchMAC == addr }) {
		return fmt.Errorf("mac_address: %s is used twice", addr)
	}
	link := &Link{Kind: Ethernet, Name: port.GetName(), MatchMAC: addr, SetName: port.GetName()}
	return c.add(link, port.GetAddressing())
}

var (
	lacpRates    = []string{"slow", "fast"}
	hashPolicies = []string{"layer2", "layer2+3", "layer3+4", "encap2+3", "encap3+4"}
	hashingModes = []string{"802.3ad", "balance-xor", "balance-tlb", "balance-alb"}
)

func (c *Config) addBond(bond *v1.Bond) error {
	for i, name := range bond.GetMembers() {
		member := c.Link(name)
		repeated := slices.Contains(bond.GetMembers()[:i], name)
		if member == nil || member.Kind != Ethernet || c.controllerOf(member) != nil || repeated {
			return fmt.Errorf("members: %.20q is not an ethernet, or is already in a bond", name)
		}
	}
	mode := cmp.Or(strings.ToLower(bond.GetMode()), "active-backup")
	link := &Link{Kind: Bond, Name: bond.GetName(), Members: bond.GetMembers()}
	link.Parameters = []Parameter{{"mode", mode}, {"mii-monitor-interval", "100"}}

	if rate := strings.ToLower(bond.GetLacpRate()); rate != "" {
		if !slices.Contains(lacpRates, rate) {
			return fmt.Errorf("lacp_rate: %.20q is not slow or fast", rate)
		}
		if mode != "802.3ad" {
			return fmt.Errorf("lacp_rate: needs the mode 802.3ad, and this bond is %s", mode)
		}
		link.Parameters = append(link.Parameters, Parameter{"lacp-rate", rate})
	}
	if policy := strings.ToLower(bond.GetTransmitHashPolicy()); policy != "" {
		if !slices.Contains(hashPolicies, policy) {
			return fmt.Errorf("transmit_hash_policy: %.20q is not one of %s", policy, strings.Join(hashPolicies, ", "))
		}
		if !slices.Contains(hashingModes, mode) {
			return fmt.Errorf("transmit_hash_policy: needs one of the modes %s, and this bond is %s",
				strings.Join(hashingModes, ", "), mode)
		}
		link.Parameters = append(link.Parameters, Parameter{"transmit-hash-policy", policy})
	}
	return c.add(link, bond.GetAddressing())
}

func (c *Config) addBridge(bridge *v1.Bridge) error {
	for i, name := range bridge.GetMembers() {
		member := c.Link(name)
		switch {
		case member == nil || member.Kind == Bridge:
			return fmt.Errorf("members: %.20q is not an ethernet, a bond or a VLAN", name)
		case c.controllerOf(member) != nil || slices.Contains(bridge.GetMembers()[:i], name):
			return fmt.Errorf("members: %s is already in a bond or a bridge", name)
		case member.isAddressed():
			return fmt.Errorf("members: %s has addresses or routes of its own, which stop working in a bridge; give them to %s",
				name, bridge.GetName())
		}
	}
	// NetworkManager's default is spanning tree, whose frames make a guarded switch port shut down.
	link := &Link{Kind: Bridge, Name: bridge.GetName(), Members: bridge.GetMembers()}
	link.Parameters = []Parameter{{"stp", "false"}}
	return c.add(link, bridge.GetAddressing())
}

func (l *Link) isAddressed() bool {
	return l.DHCP4.On || l.DHCP6.On || len(l.Addresses) > 0 || len(l.Routes) > 0
}

// add takes in a link with its addressing.
func (c *Config) add(link *Link, addressing *v1.Addressing) error {
	if c.Link(link.Name) != nil {
		return fmt.Errorf("name: %s is used twice", link.Name)
	}
	link.DHCP4.On = addressing.GetDhcp4()
	link.DHCP6.On = addressing.GetDhcp6()
	link.MTU = int(addressing.GetMtu())
	link.Search = addressing.GetDnsSearch()
	for i, text := range addressing.GetAddresses() {
		address, err := netip.ParsePrefix(text)
		if err != nil {
			return fmt.Errorf("addressing.addresses[%d]: must be an address with a prefix length", i)
		}
		link.Addresses = append(link.Addresses, address)
	}
	for i, text := range addressing.GetDnsServers() {
		server, err := netip.ParseAddr(text)
		if err != nil {
			return fmt.Errorf("addressing.dns_servers[%d]: must be an address", i)
		}
		link.DNS = append(link.DNS, server.WithZone(""))
	}
	for i, route := range addressing.GetRoutes() {
		via, _ := netip.ParseAddr(route.GetVia()) // it is an address or empty
		via = via.WithZone("")
		to, err := parseDestination(route.GetTo(), via, link)
		if err != nil {
			return fmt.Errorf(`addressing.routes[%d].to: must be a prefix or "default"`, i)
		}
		if via.IsUnspecified() {
			via = netip.Addr{}
		}
		link.Routes = append(link.Routes, Route{
			To:     to.Masked(),
			Via:    via,
			Metric: int(route.GetMetric()),
			OnLink: link.isOffPrefix(via),
		})
	}
	c.register(link)
	return nil
}

// checkInfiniBand refuses what the kernel cannot build on such a port.
func (c *Config) checkInfiniBand() error {
	for _, link := range c.Links {
		for _, lower := range c.beneath(link) {
			if link.Kind != Bond && c.isInfiniBand(lower) {
				return fmt.Errorf("%s: %s cannot be on %s, which is InfiniBand", link.Kind, link.Name, lower.Name)
			}
			if link.Kind == Bond && lower.InfiniBand() != c.isInfiniBand(link) {
				return fmt.Errorf("bonds: %s mixes InfiniBand and Ethernet ports", link.Name)
			}
		}
		if link.Kind == Bond && c.isInfiniBand(link) && link.parameter("mode") != "active-backup" {
			return fmt.Errorf("bonds: %s is of InfiniBand ports, so its mode must be active-backup", link.Name)
		}
	}
	return nil
}

func (c *Config) isInfiniBand(link *Link) bool {
	port, _ := c.FirstPort(link)
	return port != nil && port.InfiniBand()
}

// inheritMACs gives each bond and bridge the MAC of its first port. Left alone they make one up, which
// DHCP reservations and switches do not know.
func (c *Config) inheritMACs() {
	for _, link := range c.Links {
		port, _ := c.FirstPort(link)
		if len(link.Members) > 0 && port != nil && !port.InfiniBand() {
			link.MAC = port.MatchMAC
		}
	}
}
