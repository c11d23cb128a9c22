package netplan

import (
	"fmt"
	"net"
	"net/netip"
	"strings"

	"github.com/metalrun/metalrun/internal/network/mac"
)

const (
	infiniBandAddressSize = 20
	guidSize              = 8
)

// parseHardwareAddress spells an Ethernet or InfiniBand address in lower case with colons.
func parseHardwareAddress(text string) (string, error) {
	if long, err := net.ParseMAC(strings.TrimSpace(text)); err == nil {
		switch len(long) {
		case infiniBandAddressSize:
			return long.String(), nil
		case guidSize:
			return "", fmt.Errorf("%s is a port's GUID; give all twenty bytes of its address, as ip link shows them", long)
		}
	}
	addr, err := mac.Parse(text)
	return addr.String(), err
}

// parseDestination reads where a route leads. "default" takes its family from the gateway, or with none
// from the link's first address.
func parseDestination(text string, via netip.Addr, link *Link) (netip.Prefix, error) {
	if text != "default" {
		return netip.ParsePrefix(text)
	}
	family := via
	if !via.IsValid() && len(link.Addresses) > 0 {
		family = link.Addresses[0].Addr()
	}
	return netip.PrefixFrom(unspecified(family), 0), nil
}

// unspecified is the zero address of an address's family. As a gateway, it means none.
func unspecified(family netip.Addr) netip.Addr {
	if family.Is6() {
		return netip.IPv6Unspecified()
	}
	return netip.IPv4Unspecified()
}

// isOffPrefix reports whether a gateway is known to lie outside every prefix of the link.
func (l *Link) isOffPrefix(gateway netip.Addr) bool {
	if !gateway.IsValid() || l.dhcpFor(gateway).On || (gateway.Is6() && gateway.IsLinkLocalUnicast()) {
		return false
	}
	for _, own := range l.Addresses {
		if own.Contains(gateway) {
			return false
		}
	}
	return true
}
