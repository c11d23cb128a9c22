package netplan

import (
	"cmp"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

// CloudInit writes the network as cloud-init's network-config. If it is empty, the NICs with these MACs use DHCP.
//
// Every string is quoted, because YAML 1.1 reads 52:54:00:12:34:56 as a number and "no" as false.
func (c *Config) CloudInit(dhcpMACs []string) []byte {
	if c.file != nil {
		return c.file.text
	}
	w := &writer{}
	w.line(0, "version: 2")
	if len(c.Links) == 0 {
		for i, addr := range dhcpMACs {
			w.link(&Link{Kind: Ethernet, Name: fmt.Sprint("nic", i), MatchMAC: addr, DHCP4: DHCP{On: true}})
			// Among several, one with no cable must not hold up the boot.
			w.line(2, "optional: %t", i > 0)
		}
	}
	for _, link := range c.Links {
		w.link(link)
	}
	return w.text
}

// netplanFile writes the network as a file for /etc/netplan.
func (c *Config) netplanFile() string {
	if c.file != nil {
		return string(c.file.text)
	}
	text := "network:\n"
	for line := range strings.Lines(string(c.CloudInit(nil))) {
		text += "  " + line
	}
	return text
}

type writer struct {
	text    []byte
	section Kind
}

func (w *writer) line(depth int, format string, args ...any) {
	w.text = append(w.text, strings.Repeat("  ", depth)...)
	w.text = fmt.Appendf(w.text, format+"\n", args...)
}

func (w *writer) link(link *Link) {
	if w.section != link.Kind {
		w.section = link.Kind
		w.line(0, "%s:", link.Kind)
	}
	w.line(1, "%+q:", link.Name)
	w.addressing(link)
	switch link.Kind {
	case Ethernet:
		w.line(2, "match: {macaddress: %+q}", link.MatchMAC)
		if link.InfiniBand() {
			// cloud-init gives up the whole boot for a port that it must name and cannot find, and few images
			// load IPoIB by themselves. Our own script names these.
			w.line(2, "optional: true")
		} else if link.SetName != "" {
			w.line(2, "set-name: %+q", link.SetName)
		}
	case VLAN:
		w.line(2, "id: %d", link.VLANID)
		w.line(2, "link: %+q", link.Parent)
	case Bond, Bridge:
		w.line(2, "interfaces: %s", quotedList(link.Members))
		if link.MAC != "" {
			w.line(2, "macaddress: %+q", link.MAC)
		}
		w.line(2, "parameters: %s", parameters(link))
	}
}

func (w *writer) addressing(link *Link) {
	w.line(2, "dhcp4: %t", link.DHCP4.On)
	if link.DHCP4.On {
		// Firmware and the installer are known by their MAC, and the OS must get the same address.
		w.line(2, "dhcp-identifier: mac")
	}
	if link.DHCP6.On {
		w.line(2, "dhcp6: true")
	}
	if link.MTU > 0 {
		w.line(2, "mtu: %d", link.MTU)
	}
	if len(link.Addresses) > 0 {
		w.line(2, "addresses: %s", quotedList(link.Addresses))
	}
	if len(link.DNS)+len(link.Search) > 0 {
		w.line(2, "nameservers: {addresses: %s, search: %s}", quotedList(link.DNS), quotedList(link.Search))
	}
	if len(link.Routes) > 0 {
		w.line(2, "routes:")
	}
	for _, route := range append(link.leadingRoutes(), link.Routes...) {
		w.line(3, "- %s", routeMapping(route))
	}
}

// leadingRoutes returns a harmless route to what is on the link anyway, if the first route of the link's second address
// family is a default one with a metric. On that, cloud-init 25.1's renderer for NetworkManager gives up the boot.
func (l *Link) leadingRoutes() []Route {
	startsWithStatic4 := len(l.Addresses) > 0 && l.Addresses[0].Addr().Is4()
	firstIs4 := l.DHCP4.On || (!l.DHCP6.On && startsWithStatic4)
	for _, route := range l.Routes {
		if route.To.Addr().Is4() == firstIs4 {
			continue
		}
		switch {
		case route.To.Bits() > 0 || route.Metric == 0:
			return nil
		case route.Via.IsValid():
			return []Route{{To: netip.PrefixFrom(route.Via, route.Via.BitLen())}}
		case firstIs4:
			return []Route{{To: netip.MustParsePrefix("fe80::/64")}}
		default:
			return []Route{{To: netip.MustParsePrefix("169.254.0.0/16")}}
		}
	}
	return nil
}

// routeMapping spells out both ends, because cloud-init fails on the word "default" and on a route with no "via".
func routeMapping(route Route) string {
	via := cmp.Or(route.Via, unspecified(route.To.Addr()))
	text := fmt.Sprintf("to: %+q, via: %+q", route.To, via)
	if route.Metric > 0 {
		text += fmt.Sprint(", metric: ", route.Metric)
	}
	if !route.Via.IsValid() {
		text += ", scope: link"
	}
	if route.OnLink {
		text += ", on-link: true"
	}
	return "{" + text + "}"
}

// parameters quotes all but booleans, which is what cloud-init's schema wants of those that we write.
func parameters(link *Link) string {
	var pairs []string
	for _, p := range link.Parameters {
		value := p.Value
		if p.Name != "stp" {
			value = strconv.QuoteToASCII(value)
		}
		pairs = append(pairs, p.Name+": "+value)
	}
	return "{" + strings.Join(pairs, ", ") + "}"
}

func quotedList[T any](items []T) string {
	quoted := make([]string, len(items))
	for i, item := range items {
		quoted[i] = strconv.QuoteToASCII(fmt.Sprint(item))
	}
	return "[" + strings.Join(quoted, ", ") + "]"
}
