package netplan

import (
	_ "embed" // for host.sh
	"fmt"
	"slices"
	"strings"

	"github.com/metalrun/metalrun/internal/text/shell"
)

//go:embed host.sh
var hostFunctions string

// Script returns shell functions that give a running host this network. host.sh says which to call.
func (c *Config) Script() string {
	s := &script{Config: c}
	s.WriteString(hostFunctions)
	s.line("netplan_only=%s", shell.Quote(shortList(c.NetplanOnly())))
	s.line("netplan_file=%s", shell.Quote(c.netplanFile()))
	s.profiles()
	s.function("each_named_port", s.namedPort)
	s.function("reset_mtus", s.resetMTU)
	s.function("check_shapes", s.checkShape)
	s.function("check_settings", s.checkSettings)
	return s.String()
}

type script struct {
	*Config
	strings.Builder
}

func (s *script) line(format string, args ...any) { fmt.Fprintf(s, format+"\n", args...) }

func (s *script) profiles() {
	var ids []string
	s.line("write_profiles() {\n:")
	for _, profile := range s.Profiles() {
		ids = append(ids, profile.UUID)
		s.line(`put "$1"/%s %s`, shell.Quote(profile.FileName), shell.Quote(profile.Text))
	}
	s.line("}\nprofile_uuids=%s", shell.Quote(strings.Join(ids, " ")))
}

// function defines one whose body has some lines for each link.
func (s *script) function(name string, body func(*Link)) {
	s.line("%s() {\n:", name)
	for _, link := range s.Links {
		body(link)
	}
	s.line("}")
}

// addressPattern matches a port's hardware address. Of InfiniBand's, only the last eight bytes are fixed.
func addressPattern(port *Link) string {
	if port.InfiniBand() {
		return "*" + port.MatchMAC[len(port.MatchMAC)-len("00:11:22:33:44:55:66:77"):]
	}
	return port.MatchMAC
}

// deviceWord is a word of shell that gives the kernel's name for a link, or "" if that cannot be told.
func deviceWord(link *Link) string {
	switch {
	case link == nil || link.partial || link.MatchName != "":
		return ""
	case link.MatchMAC != "" && link.MAC == "":
		return fmt.Sprintf(`"$(port %s)"`, shell.Quote(addressPattern(link)))
	case link.MatchMAC != "":
		return ""
	}
	return shell.Quote(link.Name)
}

func (s *script) namedPort(link *Link) {
	if link.MatchMAC != "" && link.SetName != "" {
		s.line(`"$1" %s %s`, shell.Quote(addressPattern(link)), shell.Quote(link.SetName))
	}
}

func (s *script) resetMTU(link *Link) {
	if link.DHCP4.On {
		return // the lease may give one
	}
	standalonePort := link.Kind == Ethernet && !link.InfiniBand() && s.controllerOf(link) == nil
	if standalonePort && link.MTU == 0 && deviceWord(link) != "" {
		s.line("set_mtu %s %d", deviceWord(link), ethernetMTU)
	}
}

// expect adds a call of one of host.sh's checks. A port that is optional need not be there.
func (s *script) expect(check string, link *Link, args string) {
	switch {
	case deviceWord(link) == "":
	case link.Kind == Ethernet && (link.Optional || link.InfiniBand()):
		s.line("! exists %s || %s %s %[1]s %[4]s", deviceWord(link), check, shell.Quote(link.Name), args)
	default:
		s.line("%s %s %s %s", check, shell.Quote(link.Name), deviceWord(link), args)
	}
}

// checkShape checks what a link is made with, and cannot be given later. The words are those of "ip -d link".
func (s *script) checkShape(link *Link) {
	switch link.Kind {
	case VLAN:
		s.expect("expect_link", link, shell.Quote(fmt.Sprintf(" id %d ", link.VLANID)))
		if parent := deviceWord(s.Link(link.Parent)); parent != "" {
			s.expect("expect_link", link, "@"+parent+":")
		}
	case Bridge:
		s.expect("expect_link", link, "' bridge '")
	case Bond:
		mode := link.parameter("mode")
		s.expect("expect_link", link, shell.Quote(" bond mode "+mode))
		if rate := link.parameter("lacp-rate"); rate != "" && mode == "802.3ad" {
			s.expect("expect_link", link, shell.Quote("lacp_rate "+rate))
		}
		if policy := link.parameter("transmit-hash-policy"); policy != "" && slices.Contains(hashingModes, mode) {
			s.expect("expect_link", link, shell.Quote(" xmit_hash_policy "+policy+" "))
		}
	}
}

func (s *script) checkSettings(link *Link) {
	controller := s.controllerOf(link)
	switch {
	case controller != nil && !controller.partial:
		s.expect("expect_live_link", link, shell.Quote(" master "+controller.Name+" "))
	case link.Kind == Ethernet:
		s.expect("expect_link", link, "''")
	}
	// A bond gives its members its own MTU.
	if link.MTU > 0 && (controller == nil || controller.Kind != Bond) {
		s.expect("expect_live_link", link, shell.Quote(fmt.Sprintf(" mtu %d ", link.MTU)))
	}
	if controller != nil {
		return
	}
	for _, address := range link.Addresses {
		s.expect("expect_address", link, address.String())
	}
	for _, route := range link.Routes {
		via := ""
		if route.Via.IsValid() {
			via = route.Via.String()
		}
		s.expect("expect_route", link, route.To.String()+" "+shell.Quote(via))
	}
}
