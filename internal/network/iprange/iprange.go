// Package iprange reads ranges of addresses.
package iprange

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// Max is the most addresses that Expand returns.
const Max = 65536

// Expand lists, in order and once each, the addresses of ranges that are each an address, a prefix or
// FIRST-LAST. An IPv4 prefix has neither its network nor its broadcast address.
func Expand(ranges ...string) (all []netip.Addr, err error) {
	for _, text := range ranges {
		first, within, err := parse(strings.TrimSpace(text))
		if err != nil {
			return nil, fmt.Errorf("%.80q is not an address, a prefix or FIRST-LAST", text)
		}
		for addr := first; addr.IsValid() && within(addr); addr = addr.Next() {
			if addr.IsUnspecified() || addr.IsMulticast() {
				return nil, fmt.Errorf("%s is not the address of one host", addr)
			}
			all = append(all, addr)
			if len(all) > Max {
				return nil, fmt.Errorf("there are more than %d addresses", Max)
			}
		}
	}
	slices.SortFunc(all, netip.Addr.Compare)
	return slices.Compact(all), nil
}

func parse(text string) (first netip.Addr, within func(netip.Addr) bool, err error) {
	if prefix, err := netip.ParsePrefix(text); err == nil {
		first = prefix.Masked().Addr()
		if first.Is4() && prefix.Bits() < 31 {
			return first.Next(), func(addr netip.Addr) bool { return prefix.Contains(addr.Next()) }, nil
		}
		return first, prefix.Contains, nil
	}
	from, to, isSpan := strings.Cut(text, "-")
	if !isSpan {
		to = from
	}
	first, err = netip.ParseAddr(strings.TrimSpace(from))
	if err != nil {
		return first, nil, err
	}
	last, err := netip.ParseAddr(strings.TrimSpace(to))
	if err != nil {
		return first, nil, err
	}
	if first.Is4() != last.Is4() || last.Less(first) {
		return first, nil, errors.New("not a range")
	}
	return first, func(addr netip.Addr) bool { return !last.Less(addr) }, nil
}
