package dhcp

import (
	"cmp"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"testing"

	"github.com/insomniacslk/dhcp/dhcpv4"
	"github.com/insomniacslk/dhcp/iana"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/network/mac"
)

type oneMachine struct{ ip string }

var known = net.HardwareAddr{2, 0, 0, 0, 0, 1}

func (m oneMachine) Lookup(addr mac.Addr) (*v1.BootEntry, bool) {
	if addr != mac.Addr(known) {
		return nil, true
	}
	return &v1.BootEntry{Hostname: "h", Ip: m.ip}, true
}

func (oneMachine) Saw(mac.Addr, string) {}
func (oneMachine) SawLoader(mac.Addr)   {}

func newServer(mode, ip string) *Server {
	subnets := []Subnet{
		{CIDR: netip.MustParsePrefix("192.0.2.0/24")},
		{
			CIDR:   netip.MustParsePrefix("198.51.100.0/24"),
			Router: netip.MustParseAddr("198.51.100.1"),
			Relays: []netip.Addr{netip.MustParseAddr("203.0.113.1")},
		},
	}
	return &Server{
		Config:   Config{Mode: mode, Subnets: subnets},
		Machines: oneMachine{ip},
		BootPort: 80,
		Log:      slog.New(slog.DiscardHandler),
	}
}

var local = []netip.Addr{netip.MustParseAddr("192.0.2.1")}

func packet(modifiers ...dhcpv4.Modifier) []byte {
	req, _ := dhcpv4.NewDiscovery(known, modifiers...)
	return req.ToBytes()
}

func firmware(class string, arch iana.Arch, userClass string) dhcpv4.Modifier {
	return func(req *dhcpv4.DHCPv4) {
		req.UpdateOption(dhcpv4.OptClassIdentifier(class + ":Arch"))
		req.UpdateOption(dhcpv4.OptClientArch(arch))
		if userClass != "" {
			req.UpdateOption(dhcpv4.OptUserClass(userClass))
		}
	}
}

func TestEachFirmwareGetsItsLoaderInBothModes(t *testing.T) {
	for _, c := range []struct {
		class     string
		arch      iana.Arch
		userClass string
		want      string
	}{
		{"PXEClient", 0, "", "undionly.kpxe"},
		{"PXEClient", 7, "", "snponly.efi"},
		{"PXEClient", 9, "", "snponly.efi"},
		{"PXEClient", 11, "", "snponly-arm64.efi"},
		{"HTTPClient", 16, "", "http://192.0.2.1:80/files/ipxe/snponly.efi"},
		{"HTTPClient", 19, "", "http://192.0.2.1:80/files/ipxe/snponly-arm64.efi"},
		{"PXEClient", 7, "iPXE", "http://192.0.2.1:80/boot/v1/bootscript?mac=02:00:00:00:00:01"},
	} {
		for mode, ip := range map[string]string{"server": "192.0.2.9", "proxy": "0.0.0.0"} {
			request := packet(firmware(c.class, c.arch, c.userClass))
			_, reply := newServer(mode, "192.0.2.9").handle(request, link{local, 67})
			reply, _ = dhcpv4.FromBytes(reply.ToBytes())
			fileOption := string(reply.Options.Get(dhcpv4.OptionBootfileName))
			rightFile := reply.BootFileName == c.want && fileOption == c.want+"\x00"
			rightAddresses := reply.YourIPAddr.String() == ip && reply.ServerIPAddr.String() == "192.0.2.1"
			rightClass := (c.class == "HTTPClient") == (reply.ClassIdentifier() == "HTTPClient")
			wantVendorOption := mode == "proxy" && c.arch == 0
			hasVendorOption := reply.Options.Has(dhcpv4.OptionVendorSpecificInformation)
			if !rightFile || !rightAddresses || !rightClass || hasVendorOption != wantVendorOption {
				t.Errorf("%s, %+v: %s", mode, c, reply.Summary())
			}
		}
	}
}

func TestWhoIsAnswered(t *testing.T) {
	relay := dhcpv4.WithGatewayIP(net.IPv4(198, 51, 100, 1))
	// An anycast gateway relays from its loopback.
	anycast := func(options ...dhcpv4.Option) dhcpv4.Modifier {
		return func(req *dhcpv4.DHCPv4) {
			req.GatewayIPAddr = net.IPv4(203, 0, 113, 9)
			req.UpdateOption(dhcpv4.OptRelayAgentInfo(options...))
		}
	}
	onLink := dhcpv4.OptGeneric(dhcpv4.LinkSelectionSubOption, []byte{198, 51, 100, 0})
	standsIn := dhcpv4.OptGeneric(dhcpv4.ServerIdentifierOverrideSubOption, []byte{198, 51, 100, 1})
	request := func(ip, server string) dhcpv4.Modifier {
		return func(req *dhcpv4.DHCPv4) {
			req.UpdateOption(dhcpv4.OptMessageType(dhcpv4.MessageTypeRequest))
			req.UpdateOption(dhcpv4.OptRequestedIPAddress(net.ParseIP(ip)))
			req.UpdateOption(dhcpv4.OptServerIdentifier(net.ParseIP(server)))
		}
	}
	for name, c := range map[string]struct {
		mode, ip string
		port     int
		packet   []byte
		want     string
	}{
		"unknown MAC":    {"server", "192.0.2.9", 67, packet(dhcpv4.WithHwAddr(net.HardwareAddr{2, 0, 0, 0, 0, 2})), ""},
		"no address":     {"server", "", 67, packet(), ""},
		"request":        {"server", "192.0.2.9", 67, packet(request("192.0.2.9", "192.0.2.1")), "ACK 192.0.2.9 []"},
		"old address":    {"server", "192.0.2.9", 67, packet(request("192.0.2.8", "192.0.2.1")), "NAK 0.0.0.0 []"},
		"another server": {"server", "192.0.2.9", 67, packet(request("192.0.2.8", "192.0.2.2")), ""},
		"relayed":        {"server", "198.51.100.9", 67, packet(relay), "OFFER 198.51.100.9 [198.51.100.1]"},
		"link selection": {"server", "198.51.100.9", 67, packet(anycast(onLink)), "OFFER 198.51.100.9 [198.51.100.1]"},
		"another link selected": {
			"server", "192.0.2.9", 67, packet(anycast(onLink), dhcpv4.WithGatewayIP(net.IPv4(192, 0, 2, 2))), "",
		},
		"no link selected": {"server", "198.51.100.9", 67, packet(anycast()), ""},
		"subnet selection": {
			"server", "198.51.100.9", 67,
			packet(anycast(), dhcpv4.WithGeneric(dhcpv4.OptionSubnetSelection, []byte{198, 51, 100, 0})),
			"OFFER 198.51.100.9 [198.51.100.1]",
		},
		"a relay that stands in": {
			"server", "198.51.100.9", 67,
			packet(anycast(onLink, standsIn), request("198.51.100.9", "198.51.100.1")),
			"ACK 198.51.100.9 [198.51.100.1]",
		},
		"a listed relay": {
			"server", "198.51.100.9", 67,
			packet(dhcpv4.WithGatewayIP(net.IPv4(203, 0, 113, 1))),
			"OFFER 198.51.100.9 [198.51.100.1]",
		},
		"behind wrong relay":   {"server", "192.0.2.9", 67, packet(relay), ""},
		"not behind its relay": {"server", "198.51.100.9", 67, packet(), ""},
		"renewal": {
			"server", "198.51.100.9", 67,
			packet(dhcpv4.WithMessageType(dhcpv4.MessageTypeRequest), dhcpv4.WithClientIP(net.IPv4(198, 51, 100, 9))),
			"ACK 198.51.100.9 [198.51.100.1]",
		},
		"an OS, to a proxy":  {"proxy", "", 67, packet(), ""},
		"no loader":          {"proxy", "", 67, packet(firmware("PXEClient", 10, "")), ""},
		"the site's request": {"proxy", "", 67, packet(firmware("PXEClient", 7, ""), request("192.0.2.8", "192.0.2.2")), ""},
		"the follow-up":      {"proxy", "", 4011, packet(firmware("PXEClient", 7, ""), request("192.0.2.8", "192.0.2.1")), "ACK 0.0.0.0 []"},
	} {
		got := ""
		_, reply := newServer(c.mode, c.ip).handle(c.packet, link{local, c.port})
		if reply != nil {
			given := cmp.Or(toAddr(reply.YourIPAddr), netip.IPv4Unspecified())
			got = fmt.Sprint(reply.MessageType(), " ", given, " ", reply.Router())
		}
		if got != c.want {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestASubnetsOptionsReachAnOSAndFirmwareThatAsks(t *testing.T) {
	server := newServer("server", "192.0.2.9")
	server.Subnets[0].NTP = []netip.Addr{netip.MustParseAddr("192.0.2.3")}
	server.Subnets[0].Domain = "example.com"
	server.Subnets[0].Search = []string{"a.example.com", "example.org"}
	server.Subnets[0].MTU = 9000
	asksOnlyForMTU := dhcpv4.WithOption(dhcpv4.OptParameterRequestList(dhcpv4.OptionInterfaceMTU))
	for want, request := range map[string][]byte{
		"[192.0.2.3] example.com [a.example.com example.org] 9000": packet(),
		"[]  <nil> 9000": packet(firmware("PXEClient", 0, "iPXE"), asksOnlyForMTU),
	} {
		_, reply := server.handle(request, link{local, 67})
		reply, _ = dhcpv4.FromBytes(reply.ToBytes())
		mtu, _ := dhcpv4.GetUint16(dhcpv4.OptionInterfaceMTU, reply.Options)
		got := fmt.Sprintf("%v %s %v %d", reply.NTPServers(), reply.DomainName(), reply.DomainSearch(), mtu)
		if got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func FuzzPackets(f *testing.F) {
	f.Add(packet(firmware("PXEClient", 0, "iPXE")))
	f.Add(packet()[:241])
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, mode := range []string{"server", "proxy"} {
			req, reply := newServer(mode, "192.0.2.9").handle(data, link{local, 67})
			if reply == nil {
				continue
			}
			again, err := dhcpv4.FromBytes(reply.ToBytes())
			if err != nil || again.TransactionID != req.TransactionID {
				t.Fatalf("the reply does not parse: %v", err)
			}
		}
	})
}
