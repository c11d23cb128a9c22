// Package netplan checks a machine's network, and writes it in the form that netplan and cloud-init share.
package netplan

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/mac"
)

// Validate checks that a network's parts fit together. Its errors start with the field at fault.
func Validate(network *v1.Network) error {
	kinds, macs, members := map[string]string{}, map[mac.Addr]bool{}, map[string]bool{}
	var errs []error
	fail := func(field, format string, args ...any) {
		errs = append(errs, fmt.Errorf(field+": "+format, args...))
	}
	declare := func(kind string, i int, name string, addressing *v1.Addressing) string {
		field := fmt.Sprintf("%s[%d]", kind, i)
		if kinds[name] != "" {
			fail(field+".name", "%s is used twice", name)
		}
		kinds[name] = kind
		for j, route := range addressing.GetRoutes() {
			if _, err := netip.ParsePrefix(route.GetTo()); err != nil && route.GetTo() != "default" {
				fail(fmt.Sprintf("%s.addressing.routes[%d].to", field, j), `must be a prefix or "default"`)
			}
		}
		return field
	}

	for i, port := range network.GetEthernets() {
		field := declare("ethernets", i, port.GetName(), port.GetAddressing())
		if addr, err := mac.Parse(port.GetMacAddress()); err != nil {
			fail(field+".mac_address", "%v", err)
		} else if macs[addr] {
			fail(field+".mac_address", "%s is used twice", addr)
		} else {
			macs[addr] = true
		}
	}
	for i, bond := range network.GetBonds() {
		field := declare("bonds", i, bond.GetName(), bond.GetAddressing())
		for _, member := range bond.GetMembers() {
			if kinds[member] != "ethernets" || members[member] {
				fail(field+".members", "%.20q is not an ethernet, or is already in a bond", member)
			}
			members[member] = true
		}
	}
	for i, vlan := range network.GetVlans() {
		field := declare("vlans", i, vlan.GetName(), vlan.GetAddressing())
		if kind := kinds[vlan.GetLink()]; kind != "ethernets" && kind != "bonds" {
			fail(field+".link", "%.20q is not an ethernet or a bond", vlan.GetLink())
		}
	}
	return cmp.Or(errs...)
}

// HasAddress reports whether a network gives some link an IP address.
func HasAddress(network *v1.Network, ip string) bool {
	var addresses []string
	for _, port := range network.GetEthernets() {
		addresses = append(addresses, port.GetAddressing().GetAddresses()...)
	}
	for _, bond := range network.GetBonds() {
		addresses = append(addresses, bond.GetAddressing().GetAddresses()...)
	}
	for _, vlan := range network.GetVlans() {
		addresses = append(addresses, vlan.GetAddressing().GetAddresses()...)
	}
	return slices.ContainsFunc(addresses, func(address string) bool { return strings.HasPrefix(address, ip+"/") })
}

// Render writes a valid network. If it is empty, the NICs with these MACs use DHCP.
//
// Every string is quoted, because YAML 1.1 reads 52:54:00:12:34:56 as a number and "no" as false.
func Render(network *v1.Network, dhcpMACs []string) []byte {
	w := &writer{}
	w.line(0, "version: 2")
	if proto.Size(network) == 0 {
		for i, addr := range dhcpMACs {
			w.link("ethernets", i, fmt.Sprint("nic", i), &v1.Addressing{Dhcp4: true})
			w.line(2, "match: {macaddress: %+q}", addr)
			// Among several, one with no cable must not hold up the boot.
			w.line(2, "optional: %t", i > 0)
		}
	}
	for i, port := range network.GetEthernets() {
		addr, _ := mac.Parse(port.GetMacAddress())
		w.link("ethernets", i, port.GetName(), port.GetAddressing())
		w.line(2, "match: {macaddress: %+q}", addr)
		w.line(2, "set-name: %+q", port.GetName())
	}
	for i, bond := range network.GetBonds() {
		w.link("bonds", i, bond.GetName(), bond.GetAddressing())
		w.line(2, "interfaces: %s", list(bond.GetMembers()))
		// Left alone, a bond makes up a MAC, which DHCP reservations and switches do not know.
		first := slices.IndexFunc(network.GetEthernets(), func(port *v1.Ethernet) bool { return port.GetName() == bond.GetMembers()[0] })
		addr, _ := mac.Parse(network.GetEthernets()[first].GetMacAddress())
		w.line(2, "macaddress: %+q", addr)
		w.line(2, "parameters: {mode: %+q, mii-monitor-interval: 100}", cmp.Or(strings.ToLower(bond.GetMode()), "active-backup"))
	}
	for i, vlan := range network.GetVlans() {
		w.link("vlans", i, vlan.GetName(), vlan.GetAddressing())
		w.line(2, "id: %d", vlan.GetId())
		w.line(2, "link: %+q", vlan.GetLink())
	}
	return w.text
}

type writer struct{ text []byte }

func (w *writer) line(depth int, format string, args ...any) {
	w.text = append(fmt.Appendf(append(w.text, "      "[:2*depth]...), format, args...), '\n')
}

// link begins the nth link of a section.
func (w *writer) link(section string, n int, name string, addressing *v1.Addressing) {
	if n == 0 {
		w.line(0, "%s:", section)
	}
	w.line(1, "%+q:", name)
	w.line(2, "dhcp4: %t", addressing.GetDhcp4())
	if addressing.GetDhcp4() {
		// Firmware and the installer are known by their MAC, and the OS must get the same address.
		w.line(2, "dhcp-identifier: mac")
	}
	if addressing.GetDhcp6() {
		w.line(2, "dhcp6: true")
	}
	if addressing.GetMtu() > 0 {
		w.line(2, "mtu: %d", addressing.GetMtu())
	}
	if len(addressing.GetAddresses()) > 0 {
		w.line(2, "addresses: %s", list(addressing.GetAddresses()))
	}
	if len(addressing.GetDnsServers())+len(addressing.GetDnsSearch()) > 0 {
		w.line(2, "nameservers: {addresses: %s, search: %s}", list(addressing.GetDnsServers()), list(addressing.GetDnsSearch()))
	}
	for i, route := range addressing.GetRoutes() {
		if i == 0 {
			w.line(2, "routes:")
		}
		// Older versions of cloud-init and netplan do not know the word "default".
		to := route.GetTo()
		if to == "default" {
			if to = "0.0.0.0/0"; strings.Contains(route.GetVia(), ":") {
				to = "::/0"
			}
		}
		w.line(3, "- {to: %+q, via: %+q, metric: %d}", to, route.GetVia(), route.GetMetric())
	}
}

func list(items []string) string {
	quoted := make([]string, len(items))
	for i, item := range items {
		quoted[i] = strconv.QuoteToASCII(item)
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}
