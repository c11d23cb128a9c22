package datacenter

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot/launch"
	"github.com/metalrun/metalrun/internal/network/netplan"
	"github.com/metalrun/metalrun/internal/validate"
)

// carriesNetwork reports whether the new OS gets the old one's network. With a BMC it gets what any repave gives it, DHCP on one
// port, if that is what it has now. No netboot will have shown that it works.
func (m *machine) carriesNetwork(running launch.Network) bool {
	return proto.Size(m.GetSpec().GetNetwork()) == 0 && (m.bmc == nil || !leasesOnPlainPort(running))
}

// leasesOnPlainPort goes by the way to the edge, which is described first.
func leasesOnPlainPort(running launch.Network) bool {
	return len(running.Links) > 0 && slices.ContainsFunc(running.Links[0].Addresses, isLeased)
}

func isLeased(address launch.Address) bool { return address.Leased && address.Prefix.Addr().Is4() }

// newNetwork returns the network of the new OS, and refuses one in which the machine would be lost.
func (m *machine) newNetwork(found *launch.Findings) (*v1.Network, error) {
	if m.carriesNetwork(found.Network) {
		carried, err := carry(found.Network)
		if err != nil {
			return nil, refuse(fmt.Sprintf("its network cannot be carried into the new OS (%v); describe it in spec.network", err))
		}
		return carried, nil
	}
	spec := m.GetSpec().GetNetwork()
	if m.bmc != nil {
		return spec, nil
	}
	if err := checkKeepsLogin(spec, found.Network); err != nil {
		return nil, refuse(err.Error())
	}
	return spec, nil
}

// carry writes a running network as a spec would have it.
func carry(running launch.Network) (*v1.Network, error) {
	if len(running.Faults) > 0 {
		return nil, errors.New(strings.Join(running.Faults, "; "))
	}
	network := &v1.Network{}
	for _, link := range running.Links {
		addressing := addressingOf(link, running)
		switch link.Kind {
		case launch.Port:
			network.Ethernets = append(network.Ethernets, &v1.Ethernet{Name: link.Name, MacAddress: link.OwnMAC, Addressing: addressing})
		case launch.Bond:
			network.Bonds = append(network.Bonds, &v1.Bond{
				Name:               link.Name,
				Members:            ownerFirst(link, running),
				Mode:               link.Mode,
				LacpRate:           link.LACPRate,
				TransmitHashPolicy: link.HashPolicy,
				Addressing:         addressing,
			})
		case launch.VLAN:
			parent := strings.Join(link.Lower, "") // there is one
			network.Vlans = append(network.Vlans, &v1.Vlan{Name: link.Name, Link: parent, Id: int32(link.VLANID), Addressing: addressing})
		case launch.Bridge:
			network.Bridges = append(network.Bridges, &v1.Bridge{Name: link.Name, Members: link.Lower, Addressing: addressing})
		default:
			return nil, fmt.Errorf("%.20q is of the unknown kind %.20q", link.Name, link.Kind)
		}
	}
	// All this is the host's word.
	if err := validate.Message(network); err != nil {
		return nil, err
	}
	loaded, err := netplan.Load(network)
	if err != nil {
		return nil, err
	}
	if err := checkMACs(running, loaded); err != nil {
		return nil, err
	}
	return network, nil
}

// addressingOf leaves to DHCP and to routers what has come from them.
func addressingOf(link launch.Link, running launch.Network) *v1.Addressing {
	addressing := &v1.Addressing{}
	const usualMTU = 1500
	if link.MTU != usualMTU {
		addressing.Mtu = int32(link.MTU)
	}
	var static4, static6 bool
	for _, address := range link.Addresses {
		is4 := address.Prefix.Addr().Is4()
		switch {
		case !address.Leased:
			addressing.Addresses = append(addressing.Addresses, address.Prefix.String())
			static4 = static4 || is4
			static6 = static6 || !is4
		case is4:
			addressing.Dhcp4 = true
		case address.Prefix.IsSingleIP():
			addressing.Dhcp6 = true
		}
	}
	for _, route := range link.Routes {
		is4 := route.To.Addr().Is4()
		hasStaticAddress := (is4 && static4) || (!is4 && static6)
		if !hasStaticAddress && !route.Static {
			continue
		}
		carried := &v1.Route{To: route.To.String(), Metric: uint32(route.Metric)}
		if route.Via.IsValid() {
			carried.Via = route.Via.String()
		}
		addressing.Routes = append(addressing.Routes, carried)
	}
	if static4 || static6 {
		for _, server := range running.DNS {
			addressing.DnsServers = append(addressing.DnsServers, server.String())
		}
		addressing.DnsSearch = running.Search
	}
	return addressing
}

// ownerFirst orders a bond's ports so that it keeps its MAC, which a spec takes from the first.
func ownerFirst(bond launch.Link, running launch.Network) []string {
	for _, port := range running.Links {
		index := slices.Index(bond.Lower, port.Name)
		if index >= 0 && port.OwnMAC == bond.MAC {
			return slices.Concat([]string{port.Name}, bond.Lower[:index], bond.Lower[index+1:])
		}
	}
	return bond.Lower
}

// checkMACs refuses to change a MAC that something depends on: one that has a lease, or that a port was given on purpose.
func checkMACs(running launch.Network, carried *netplan.Config) error {
	for _, link := range running.Links {
		port, _ := carried.FirstPort(carried.Link(link.Name))
		if port == nil {
			return fmt.Errorf("%s rests on no port", link.Name)
		}
		matters := slices.ContainsFunc(link.Addresses, isLeased) || (link.Kind == launch.Port && len(link.Addresses) > 0)
		if matters && link.MAC != port.MatchMAC {
			return fmt.Errorf("%s has the MAC %.20s, which is not that of its port", link.Name, link.MAC)
		}
	}
	return nil
}
