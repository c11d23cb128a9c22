package dhcp

import (
	"cmp"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/iana"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/network/mac"
)

// handle returns the reply to a packet, or nil for silence. A MAC that we do not know gets silence, so
// its firmware goes on to the local disk, or to whichever other server is meant for it.
func (s *Server) handle(packet []byte, on link) (req, reply *dhcpv4.DHCPv4) {
	req, err := dhcpv4.FromBytes(packet)
	if err != nil || req.OpCode != dhcpv4.OpcodeBootRequest || len(req.ClientHWAddr) != len(mac.Addr{}) {
		return nil, nil
	}
	addr := mac.Addr(req.ClientHWAddr)
	entry, ready := s.Machines.Lookup(addr)
	if !ready {
		return nil, nil
	}

	var outcome string
	switch {
	case entry == nil:
		outcome = "unknown MAC"
	case s.Mode == "proxy":
		reply, outcome = s.proxy(req, on)
	default:
		reply, outcome = s.assign(req, entry, on)
	}
	s.Log.Debug("DHCP request", "mac", addr.String(), "type", req.MessageType().String(), "outcome", outcome)
	gotNoOffer := entry != nil && reply == nil && s.Mode == "server"
	if req.MessageType() == dhcpv4.MessageTypeDiscover && (netboots(req) || gotNoOffer) {
		s.Machines.Saw(addr, outcome)
		if isIPXE(req) {
			s.Machines.SawLoader(addr)
		}
	}
	return req, reply
}

func netboots(req *dhcpv4.DHCPv4) bool {
	class := req.ClassIdentifier()
	return strings.HasPrefix(class, "PXEClient") || strings.HasPrefix(class, "HTTPClient")
}

func isIPXE(req *dhcpv4.DHCPv4) bool {
	return string(req.Options.Get(dhcpv4.OptionUserClassInformation)) == "iPXE"
}

// assign offers or confirms a machine's spec.ip.
func (s *Server) assign(req *dhcpv4.DHCPv4, entry *v1.BootEntry, on link) (*dhcpv4.DHCPv4, string) {
	ip, _ := netip.ParseAddr(entry.GetIp())
	index := slices.IndexFunc(s.Subnets, func(subnet Subnet) bool { return subnet.CIDR.Contains(ip) })
	if index < 0 {
		return nil, fmt.Sprintf("no offer: spec.ip %q is in none of the edge's dhcp.subnets", entry.GetIp())
	}
	subnet := s.Subnets[index]
	self := on.local[0]
	local := slices.IndexFunc(on.local, subnet.CIDR.Contains)
	if local >= 0 {
		self = on.local[local]
	}
	// A renewal comes straight from the client, whatever relay it first used.
	relayed := !req.GatewayIPAddr.IsUnspecified()
	renewing := !req.ClientIPAddr.IsUnspecified()
	from := relayedLink(req)
	if relayed && !subnet.CIDR.Contains(from) && !slices.Contains(subnet.Relays, from) {
		return nil, fmt.Sprintf("no offer: it asked from outside %s, the subnet of its spec.ip, through a relay at %s",
			subnet.CIDR, from)
	}
	if !relayed && !renewing && local < 0 {
		return nil, fmt.Sprintf("no offer: it asked from outside %s, the subnet of its spec.ip", subnet.CIDR)
	}

	kind := dhcpv4.MessageTypeOffer
	if req.MessageType() != dhcpv4.MessageTypeDiscover {
		chosen := req.ServerIdentifier()
		choseAnother := chosen != nil && toAddr(chosen) != serverID(req, self)
		if req.MessageType() != dhcpv4.MessageTypeRequest || choseAnother {
			return nil, "not for this server"
		}
		wanted := cmp.Or(toAddr(req.RequestedIPAddress()), toAddr(req.ClientIPAddr))
		if wanted != ip {
			nak := newReply(req, dhcpv4.MessageTypeNak, self)
			nak.SetBroadcast()
			return nak, "refused another address than " + ip.String()
		}
		kind = dhcpv4.MessageTypeAck
	}

	reply := newReply(req, kind, self)
	reply.YourIPAddr = ip.AsSlice()
	reply.UpdateOption(dhcpv4.OptIPAddressLeaseTime(cmp.Or(s.LeaseTime, 24*time.Hour)))
	reply.UpdateOption(dhcpv4.OptHostName(entry.GetHostname()))
	subnet.addOptions(req, reply)
	bootFileNote := s.addBootFile(req, reply, self)
	return reply, "offered " + ip.String() + bootFileNote
}

// proxy gives boot options and no address: at a discover, and again when firmware asks on port 4011.
func (s *Server) proxy(req *dhcpv4.DHCPv4, on link) (*dhcpv4.DHCPv4, string) {
	asked := dhcpv4.MessageTypeDiscover
	kind := dhcpv4.MessageTypeOffer
	if on.port == proxyPort {
		asked = dhcpv4.MessageTypeRequest
		kind = dhcpv4.MessageTypeAck
	}
	if req.MessageType() != asked || !netboots(req) {
		return nil, "not for a proxy"
	}
	reply := newReply(req, kind, on.local[0])
	// Firmware asks this address on port 4011, which no relay would pass on.
	reply.UpdateOption(dhcpv4.OptServerIdentifier(on.local[0].AsSlice()))
	reply.UpdateOption(dhcpv4.OptClassIdentifier("PXEClient"))
	bootFileNote := s.addBootFile(req, reply, on.local[0])
	outcome := "proxied" + bootFileNote
	if reply.BootFileName == "" {
		return nil, outcome
	}
	// Tells a BIOS to take this file and skip discovery. Some UEFI firmware ignores an offer that says so.
	if slices.Contains(req.ClientArch(), iana.INTEL_X86PC) {
		reply.UpdateOption(dhcpv4.OptGeneric(dhcpv4.OptionVendorSpecificInformation, []byte{6, 1, 8, 255}))
	}
	return reply, outcome
}

func newReply(req *dhcpv4.DHCPv4, kind dhcpv4.MessageType, self netip.Addr) *dhcpv4.DHCPv4 {
	reply := &dhcpv4.DHCPv4{OpCode: dhcpv4.OpcodeBootReply, GatewayIPAddr: req.GatewayIPAddr, Options: dhcpv4.Options{}}
	dhcpv4.WithReply(req)(reply)
	if kind == dhcpv4.MessageTypeAck {
		reply.ClientIPAddr = req.ClientIPAddr
	}
	reply.UpdateOption(dhcpv4.OptMessageType(kind))
	reply.UpdateOption(dhcpv4.OptServerIdentifier(serverID(req, self).AsSlice()))
	for _, echoed := range []dhcpv4.OptionCode{
		dhcpv4.OptionRelayAgentInformation,
		dhcpv4.OptionSubnetSelection,
		dhcpv4.OptionClientIdentifier,
		dhcpv4.OptionClientMachineIdentifier,
	} {
		dhcpv4.WithOptionCopied(req, echoed)(reply)
	}
	return reply
}

// addBootFile gives firmware its build of iPXE, and iPXE the script, and says what it gave.
func (s *Server) addBootFile(req, reply *dhcpv4.DHCPv4, self netip.Addr) string {
	if !netboots(req) {
		return ""
	}
	edge := cmp.Or(s.AdvertiseAddr, net.JoinHostPort(self.String(), strconv.Itoa(s.BootPort)))
	firmware, known := firmwareOf(req)
	switch {
	case isIPXE(req):
		reply.BootFileName = boot.ScriptURL(edge, req.ClientHWAddr.String())
	case !known:
		return fmt.Sprintf(", with no boot file: there is no loader for the architecture %v", req.ClientArch())
	default:
		reply.BootFileName = firmware.BootFile(edge)
		if firmware.HTTP {
			reply.UpdateOption(dhcpv4.OptClassIdentifier("HTTPClient"))
		}
	}
	// Some firmware reads the header's fields, and some the option. Old ROMs read that up to a NUL, and not by its length.
	reply.ServerIPAddr = self.AsSlice()
	reply.UpdateOption(dhcpv4.OptBootFileName(reply.BootFileName + "\x00"))
	return ", with " + reply.BootFileName
}

// firmwareOf returns the first of boot.Firmwares that has an architecture of the request's.
func firmwareOf(req *dhcpv4.DHCPv4) (boot.Firmware, bool) {
	arches := req.ClientArch()
	for _, firmware := range boot.Firmwares {
		for _, arch := range arches {
			if slices.Contains(firmware.Arches, uint16(arch)) {
				return firmware, true
			}
		}
	}
	return boot.Firmware{}, false
}

func toAddr(ip net.IP) netip.Addr {
	addr, _ := netip.AddrFromSlice(ip)
	return addr.Unmap()
}
