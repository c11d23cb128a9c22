package dhcp

import (
	"encoding/binary"
	"net"
	"net/netip"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/rfc1035label"
)

// addOptions gives a reply the subnet's settings.
func (s Subnet) addOptions(req, reply *dhcpv4.DHCPv4) {
	reply.UpdateOption(dhcpv4.OptSubnetMask(net.CIDRMask(s.CIDR.Bits(), 32)))
	if s.Router.IsValid() {
		reply.UpdateOption(dhcpv4.OptRouter(s.Router.AsSlice()))
	}
	if len(s.DNS) > 0 {
		reply.UpdateOption(dhcpv4.OptDNS(toIPs(s.DNS)...))
	}

	var extras []dhcpv4.Option
	if len(s.NTP) > 0 {
		extras = append(extras, dhcpv4.OptNTPServers(toIPs(s.NTP)...))
	}
	if s.Domain != "" {
		extras = append(extras, dhcpv4.OptDomainName(s.Domain))
	}
	if len(s.Search) > 0 {
		extras = append(extras, dhcpv4.OptDomainSearch(&rfc1035label.Labels{Labels: s.Search}))
	}
	if s.MTU > 0 {
		mtu := binary.BigEndian.AppendUint16(nil, uint16(s.MTU))
		extras = append(extras, dhcpv4.OptGeneric(dhcpv4.OptionInterfaceMTU, mtu))
	}
	for _, option := range extras {
		// Firmware has little room for a reply, so it gets only what it asks for.
		if !netboots(req) || req.IsOptionRequested(option.Code) {
			reply.UpdateOption(option)
		}
	}
}

// relayedLink returns an address on the link that a relayed request came from. An anycast gateway relays
// from an address of its own elsewhere, and names the link in an option (RFC 3527, RFC 3011).
func relayedLink(req *dhcpv4.DHCPv4) netip.Addr {
	if named := relayOption(req, dhcpv4.LinkSelectionSubOption); len(named) == net.IPv4len {
		return toAddr(named)
	}
	if named := req.Options.Get(dhcpv4.OptionSubnetSelection); len(named) == net.IPv4len {
		return toAddr(named)
	}
	return toAddr(req.GatewayIPAddr)
}

// serverID is the address at which a client renews: ours, unless a relay asks to stand in for us (RFC 5107).
func serverID(req *dhcpv4.DHCPv4, self netip.Addr) netip.Addr {
	if override := relayOption(req, dhcpv4.ServerIdentifierOverrideSubOption); len(override) == net.IPv4len {
		return toAddr(override)
	}
	return self
}

func relayOption(req *dhcpv4.DHCPv4, code dhcpv4.OptionCode) []byte {
	info := req.RelayAgentInfo()
	if info == nil || req.GatewayIPAddr.IsUnspecified() {
		return nil
	}
	return info.Get(code)
}

func toIPs(addrs []netip.Addr) []net.IP {
	ips := make([]net.IP, len(addrs))
	for i, addr := range addrs {
		ips[i] = addr.AsSlice()
	}
	return ips
}
