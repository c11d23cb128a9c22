package datacenter

import (
	"fmt"
	"net/netip"
	"slices"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot/launch"
	"github.com/metalrun/metalrun/internal/network/netplan"
)

// checkKeepsLogin refuses a spec with which SSH would no longer reach a machine as it does now.
func checkKeepsLogin(spec *v1.Network, running launch.Network) error {
	network, err := netplan.Load(spec)
	if err != nil {
		return fmt.Errorf("spec.network: %w", err)
	}
	login := running.Login
	addr := login.Prefix.Addr()
	now := wayOfLogin(running)
	mayHaveIt := false
	for _, link := range network.Links {
		leases := login.Leased && (link.DHCP4.On || addr.Is6())
		if !leases && !slices.ContainsFunc(link.Addresses, func(own netip.Prefix) bool { return own.Addr() == addr }) {
			continue
		}
		mayHaveIt = true
		if !now.isKeptBy(network, link) {
			continue
		}
		if now.routed && !leases && !link.DHCP4.On && len(link.Routes) == 0 {
			return fmt.Errorf("spec.network gives %s no route, and the machine now has a gateway there", link.Name)
		}
		return nil
	}
	if mayHaveIt {
		return fmt.Errorf("spec.network would move the address %s, at which SSH reaches the machine, to another port or VLAN", addr)
	}
	return fmt.Errorf("spec.network would not give the new OS the address %s, at which SSH reaches the machine", addr)
}

// way is how a running link gets onto the wire.
type way struct {
	portMACs []string
	vlanID   int
	routed   bool
}

// wayOfLogin returns one with no ports if the launcher could not describe it.
func wayOfLogin(running launch.Network) way {
	var found way
	beneath := map[string]bool{}
	// Each link comes after those that it rests on.
	for _, link := range slices.Backward(running.Links) {
		if slices.Contains(link.Addresses, running.Login) {
			beneath[link.Name] = true
			found.routed = slices.ContainsFunc(link.Routes, func(route launch.Route) bool { return route.Via.IsValid() })
		}
		if !beneath[link.Name] {
			continue
		}
		for _, name := range link.Lower {
			beneath[name] = true
		}
		switch link.Kind {
		case launch.VLAN:
			found.vlanID = link.VLANID
		case launch.Port:
			found.portMACs = append(found.portMACs, link.OwnMAC)
		}
	}
	return found
}

// isKeptBy lets pass a port that the spec finds by its name, which the new OS may give otherwise than the old.
func (w way) isKeptBy(network *netplan.Config, link *netplan.Link) bool {
	if len(w.portMACs) == 0 {
		return true
	}
	port, vlanID := network.FirstPort(link)
	if port == nil || vlanID != w.vlanID {
		return false
	}
	return w.sharesPort(network, link)
}

func (w way) sharesPort(network *netplan.Config, link *netplan.Link) bool {
	if link.Kind == netplan.Ethernet {
		return link.MatchMAC == "" || slices.Contains(w.portMACs, link.MatchMAC)
	}
	lower := link.Members
	if link.Kind == netplan.VLAN {
		lower = []string{link.Parent}
	}
	return slices.ContainsFunc(lower, func(name string) bool { return w.sharesPort(network, network.Link(name)) })
}
