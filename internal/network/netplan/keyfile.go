package netplan

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
)

// keyfile is the text of a NetworkManager profile, as it is written.
type keyfile struct{ strings.Builder }

func (k *keyfile) section(name string) { fmt.Fprintf(k, "\n[%s]\n", name) }

// set leaves out an empty value, and setNumber a zero.
func (k *keyfile) set(key, value string) {
	if value != "" {
		fmt.Fprintf(k, "%s=%s\n", key, value)
	}
}

func (k *keyfile) setNumber(key string, value int) {
	if value != 0 {
		k.set(key, fmt.Sprint(value))
	}
}

func (k *keyfile) ipv4(link *Link) {
	k.section("ipv4")
	switch {
	case link.DHCP4.On:
		k.set("method", "auto")
		k.set("dhcp-client-id", "mac")
		// For ever: NetworkManager would otherwise take down the link, and every VLAN on it.
		k.setNumber("dhcp-timeout", math.MaxInt32)
	case hasFamily(link, netip.Addr.Is4):
		k.set("method", "manual")
	default:
		k.set("method", "disabled")
		return
	}
	k.addressing(link, link.DHCP4, netip.Addr.Is4)
}

func (k *keyfile) ipv6(link *Link) {
	k.section("ipv6")
	switch {
	case link.DHCP6.On || link.AcceptRA || (!hasFamily(link, netip.Addr.Is6) && needsIPv6(link)):
		k.set("method", "auto")
		k.setNumber("ra-timeout", math.MaxInt32)
	case hasFamily(link, netip.Addr.Is6):
		k.set("method", "manual")
	case link.NoLinkLocal:
		k.set("method", "disabled")
		return
	case link.RefuseRA:
		k.set("method", "link-local")
		return
	default:
		k.set("method", "ignore")
		return
	}
	k.set("addr-gen-mode", "eui64")
	k.addressing(link, link.DHCP6, netip.Addr.Is6)
}

func hasFamily(link *Link, inFamily func(netip.Addr) bool) bool {
	return slices.ContainsFunc(link.Addresses, func(own netip.Prefix) bool { return inFamily(own.Addr()) })
}

// needsIPv6 reports whether a link has settings that count on an address from a router.
func needsIPv6(link *Link) bool {
	return slices.ContainsFunc(link.DNS, netip.Addr.Is6) ||
		slices.ContainsFunc(link.Routes, func(route Route) bool { return route.To.Addr().Is6() })
}

// addressing writes the settings of one address family.
func (k *keyfile) addressing(link *Link, dhcp DHCP, inFamily func(netip.Addr) bool) {
	if dhcp.On {
		k.setNumber("route-metric", cmp.Or(dhcp.Metric, dhcpMetric))
	}
	if dhcp.IgnoreDNS {
		k.set("ignore-auto-dns", "true")
	}
	if dhcp.IgnoreRoutes {
		k.set("ignore-auto-routes", "true")
	}
	count := 0
	for _, address := range link.Addresses {
		if inFamily(address.Addr()) {
			count++
			k.set(fmt.Sprint("address", count), address.String())
		}
	}
	count = 0
	for _, route := range link.Routes {
		if inFamily(route.To.Addr()) {
			count++
			k.route(fmt.Sprint("route", count), route)
		}
	}
	var servers []string
	for _, server := range link.DNS {
		if inFamily(server) {
			servers = append(servers, server.String())
		}
	}
	k.set("dns", strings.Join(servers, ";"))
	k.set("dns-search", strings.Join(link.Search, ";"))
}

// These are the metrics under netplan where none is given; that of an IPv4 route is 0. NetworkManager's own
// depend on the kind of link, and would change which route wins.
const (
	dhcpMetric = 100
	ipv6Metric = 1024
)

func (k *keyfile) route(key string, route Route) {
	metric := route.Metric
	if metric == 0 && route.To.Addr().Is6() {
		metric = ipv6Metric
	}
	via := cmp.Or(route.Via, unspecified(route.To.Addr()))
	k.set(key, fmt.Sprintf("%s,%s,%d", route.To, via, metric))
	if route.OnLink {
		k.set(key+"_options", "onlink=true")
	}
}
