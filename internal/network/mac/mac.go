// Package mac reads Ethernet addresses in the spellings that firmware, switches and people use.
package mac

import (
	"encoding/hex"
	"fmt"
	"net"
	"net/url"
	"strings"
)

// Addr is an Ethernet address.
type Addr [6]byte

// String spells the address in lower case with colons.
func (a Addr) String() string { return net.HardwareAddr(a[:]).String() }

// Parse reads an address with colons, hyphens, dots or nothing between its digits, in either case,
// percent-encoded or not, and with or without PXELINUX's "01-" in front.
func Parse(s string) (Addr, error) {
	text := strings.TrimSpace(s)
	if unescaped, err := url.PathUnescape(text); err == nil {
		text = unescaped
	}
	if len(text) == len("01-aa-bb-cc-dd-ee-ff") {
		text = strings.TrimPrefix(text, "01-")
	}

	digits, ok := digitsOf(text)
	if !ok {
		return Addr{}, notAMAC(s)
	}
	var addr Addr
	if _, err := hex.Decode(addr[:], digits[:]); err != nil {
		return Addr{}, notAMAC(s)
	}
	return addr, nil
}

func notAMAC(text string) error {
	return fmt.Errorf("%.64q is not a MAC address such as aa:bb:cc:dd:ee:ff", text)
}

// digitsOf drops the separators of twelve digits that stand in equal groups.
func digitsOf(text string) (digits [12]byte, ok bool) {
	var group int
	switch len(text) {
	case len("aa:bb:cc:dd:ee:ff"):
		group = 2
	case len("aabb.ccdd.eeff"):
		group = 4
	case len("aabbcc-ddeeff"):
		group = 6
	case len("aabbccddeeff"):
		group = 12
	default:
		return digits, false
	}
	for i := range len(digits) / group {
		from := i * (group + 1)
		if i > 0 {
			separator := text[from-1]
			if separator != text[group] || !strings.ContainsRune(":-.", rune(separator)) {
				return digits, false
			}
		}
		copy(digits[i*group:], text[from:from+group])
	}
	return digits, true
}
