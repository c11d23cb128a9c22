package discovery

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/network/mac"
	"github.com/metalrun/metalrun/internal/network/netplan"
)

// A BMC may see only some NICs, and not the same ones at all times. So a MAC has certainly gone only if the
// whole server is another, or the BMC lists a new MAC in the very place where it listed that one.

// nics is what a BMC has said of a machine's ports, each list in the order of the ports' names.
type nics struct {
	// before is empty for a machine that has not been scanned.
	before, now []string
	// own is those of now that no other system reports.
	own []string
	// replaced means that the server is another.
	replaced bool
}

// update brings a spec's MACs and ports in step. It returns what an operator should know of those that it left.
func (n nics) update(spec *v1.MachineSpec) (notes []string) {
	successors := n.successors(spec)
	vanished := without(n.before, n.now)
	switch {
	case n.replaced || len(spec.GetMacAddresses()) == 0:
		spec.MacAddresses = n.own
	case len(successors) > 0:
		for i, addr := range spec.GetMacAddresses() {
			if successor, ok := successors[addr]; ok {
				spec.MacAddresses[i] = successor
			}
		}
	case len(without(vanished, spec.GetMacAddresses())) < len(vanished):
		// It may now boot from one of the new ones.
		appeared := without(without(n.own, n.before), spec.GetMacAddresses())
		spec.MacAddresses = append(spec.MacAddresses, appeared...)
	}
	movePorts(spec.GetNetwork(), successors)

	if len(n.now) == 0 && !n.replaced {
		return nil
	}
	unlisted := without(spec.GetMacAddresses(), n.now)
	for _, port := range portsOf(spec) {
		if !slices.Contains(n.now, port.MatchMAC) {
			notes = append(notes, fmt.Sprintf("port %s of spec.network is left at %s, which the BMC does not list; check it",
				port.Name, port.MatchMAC))
			unlisted = without(unlisted, []string{port.MatchMAC})
		}
	}
	if len(unlisted) > 0 {
		notes = append(notes, fmt.Sprintf("it keeps the MACs %v, which the BMC does not list", unlisted))
	}
	return notes
}

// successors maps each MAC that has gone to the one in its place. It is empty unless all of that is certain.
func (n nics) successors(spec *v1.MachineSpec) map[string]string {
	configured := slices.Clone(spec.GetMacAddresses())
	for _, port := range portsOf(spec) {
		if !slices.Contains(configured, port.MatchMAC) {
			configured = append(configured, port.MatchMAC)
		}
	}
	before := n.before
	if len(before) == 0 && n.replaced && len(configured) == 1 {
		before = configured
	}
	if len(before) != len(n.now) {
		return nil
	}
	successors := map[string]string{}
	sameMakers := true
	for i, old := range before {
		next := n.now[i]
		if old == next {
			continue
		}
		reordered := slices.Contains(n.now, old) || slices.Contains(before, next)
		if reordered || slices.Contains(configured, next) || !slices.Contains(n.own, next) {
			return nil
		}
		successors[old] = next
		sameMakers = sameMakers && strings.HasPrefix(next, old[:len("aa:bb:cc")])
	}
	// Other cards may number their ports otherwise.
	if len(successors) > 1 && !sameMakers {
		return nil
	}
	return successors
}

// portsOf returns the ports that a spec's network finds by a MAC.
func portsOf(spec *v1.MachineSpec) []*netplan.Link {
	config, err := netplan.Load(spec.GetNetwork())
	if err != nil || config == nil {
		return nil
	}
	var ports []*netplan.Link
	for _, link := range config.Links {
		if link.MatchMAC != "" {
			ports = append(ports, link)
		}
	}
	return ports
}

// netplanMAC matches a port's MAC in a netplan file, and one that a bond or a bridge has been given.
var netplanMAC = regexp.MustCompile(`(\bmacaddress["']?\s*:\s*(?:&\S+\s+)?["']?)([0-9A-Fa-f:.-]+)`)

// movePorts edits a netplan file as text, which keeps its comments and layout.
func movePorts(network *v1.Network, successors map[string]string) {
	if network == nil {
		return
	}
	successorOf := func(text string) string {
		addr, err := mac.Parse(text)
		if err != nil {
			return text
		}
		if successor, ok := successors[addr.String()]; ok {
			return successor
		}
		return text
	}
	for _, port := range network.GetEthernets() {
		port.MacAddress = successorOf(port.GetMacAddress())
	}
	network.Netplan = netplanMAC.ReplaceAllStringFunc(network.GetNetplan(), func(setting string) string {
		parts := netplanMAC.FindStringSubmatch(setting)
		return parts[1] + successorOf(parts[2])
	})
}

func without(all, some []string) []string {
	return slices.DeleteFunc(slices.Clone(all), func(addr string) bool { return slices.Contains(some, addr) })
}
