package identity

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/network/netplan"
)

// networkClaims are for the static addresses that spec.network puts on a wire. One with no VLAN tag has the key
// that it would have as spec.ip, which starts with scope.
func networkClaims(network *v1.Network, scope string) []Claim {
	if network == nil {
		return nil
	}
	config, err := netplan.Load(network)
	if err != nil {
		return nil // nothing applies it
	}
	var keys []string
	for _, link := range config.Links {
		tags, onWire := tagsOf(config, link)
		if !onWire {
			continue
		}
		for _, prefix := range link.Addresses {
			if !mayBeShared(link, prefix) {
				keys = append(keys, scope+tags+canonicalSSH(prefix.Addr().String()))
			}
		}
	}
	slices.Sort(keys)
	var claims []Claim
	for _, key := range slices.Compact(keys) {
		claims = append(claims, Claim{Field: Network, Key: key})
	}
	return claims
}

// tagsOf names the VLAN tags that a link's frames get, and reports whether they leave the machine at all.
func tagsOf(config *netplan.Config, link *netplan.Link) (tags string, onWire bool) {
	switch link.Kind {
	case netplan.Ethernet:
		return "", !isVirtual(link)
	case netplan.VLAN:
		parent := config.Link(link.Parent)
		if parent == nil {
			return "", false
		}
		tags, onWire = tagsOf(config, parent)
		return fmt.Sprintf("%svlan %d ", tags, link.VLANID), onWire
	}
	for _, name := range link.Members {
		member := config.Link(name)
		if member == nil {
			continue
		}
		if tags, onWire = tagsOf(config, member); onWire {
			return tags, true
		}
	}
	return "", false
}

// isVirtual knows the devices that netplan files list among the ethernets, though they lead nowhere.
func isVirtual(port *netplan.Link) bool {
	name := port.MatchName
	if name == "" && port.MatchMAC == "" {
		name = port.Name
	}
	return name == "lo" || strings.HasPrefix(name, "dummy") || strings.HasPrefix(name, "veth")
}

// mayBeShared reports whether many machines may rightly have an address. An anycast or virtual address is known
// by standing for itself alone, beside the address by which the link is reached.
func mayBeShared(link *netplan.Link, prefix netip.Prefix) bool {
	addr := prefix.Addr()
	if !addr.IsGlobalUnicast() {
		return true // loopback and link-local ones, and not private ones
	}
	if !prefix.IsSingleIP() {
		return false
	}
	hasGateway := slices.ContainsFunc(link.Routes, func(route netplan.Route) bool { return route.Via.BitLen() == addr.BitLen() })
	hasAnother := slices.ContainsFunc(link.Addresses, func(other netip.Prefix) bool {
		return other != prefix && other.Addr().BitLen() == addr.BitLen()
	})
	leased := (addr.Is4() && link.DHCP4.On) || (addr.Is6() && link.DHCP6.On)
	return !hasGateway || hasAnother || leased
}
