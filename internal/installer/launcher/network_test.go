package main

import (
	"fmt"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/metalrun/metalrun/internal/boot/launch"
)

const (
	port1 = iota + 1
	port2
	bond
	vlan
	bridge
	pod
	tunnel
)

func linkAttrs(index, master int, name string) netlink.LinkAttrs {
	shared := net.HardwareAddr{2, 0, 0, 0, 0, 1}
	return netlink.LinkAttrs{Index: index, MasterIndex: master, Name: name, EncapType: "ether", HardwareAddr: shared}
}

func address(link int, text string) netlink.Addr {
	network, _ := netlink.ParseIPNet(text)
	return netlink.Addr{IPNet: network, LinkIndex: link, Flags: unix.IFA_F_PERMANENT}
}

func route(link int, to, via, source string) netlink.Route {
	network, _ := netlink.ParseIPNet(to)
	return netlink.Route{LinkIndex: link, Dst: network, Gw: net.ParseIP(via), Src: net.ParseIP(source), Type: unix.RTN_UNICAST}
}

// newNode is a node of a cluster, with its address on a bridge on a VLAN of a bond.
func newNode() *networkState {
	second := &netlink.Device{LinkAttrs: linkAttrs(port2, bond, "eno2")}
	second.PermHWAddr = net.HardwareAddr{2, 0, 0, 0, 0, 2}
	tagged := &netlink.Vlan{LinkAttrs: linkAttrs(vlan, bridge, "prod"), VlanId: 20}
	tagged.ParentIndex = bond
	s := &networkState{
		links: []netlink.Link{
			&netlink.Device{LinkAttrs: linkAttrs(port1, bond, "eno1")},
			second,
			&netlink.Bond{LinkAttrs: linkAttrs(bond, 0, "bond0"), Mode: netlink.BOND_MODE_802_3AD},
			tagged,
			&netlink.Bridge{LinkAttrs: linkAttrs(bridge, 0, "br0")},
			&netlink.Veth{LinkAttrs: linkAttrs(pod, bridge, "veth0")},
			&netlink.Wireguard{LinkAttrs: linkAttrs(tunnel, 0, "wg0")},
		},
		addresses: []netlink.Addr{address(bridge, "192.0.2.7/24"), address(bridge, "192.0.2.200/32"), address(tunnel, "10.9.0.7/24")},
		// The most specific come first.
		routes: []netlink.Route{
			route(bridge, "10.244.1.0/24", "192.0.2.8", "192.0.2.7"),
			route(bridge, "198.51.100.0/24", "192.0.2.2", "192.0.2.7"),
			route(bridge, "192.0.2.0/24", "", "192.0.2.7"),
			route(tunnel, "10.9.0.0/24", "", "10.9.0.7"),
			route(bridge, "0.0.0.0/0", "192.0.2.1", "192.0.2.7"),
		},
	}
	s.lookUp = func(to, _ netip.Addr) (netlink.Route, error) {
		for _, candidate := range s.routes {
			if candidate.Dst.Contains(to.AsSlice()) {
				return candidate, nil
			}
		}
		return netlink.Route{}, unix.ENETUNREACH
	}
	return s
}

func summary(network launch.Network) string {
	var text string
	for _, link := range network.Links {
		text += fmt.Sprint(link.Kind, " ", link.Name, link.Lower)
		for _, own := range link.Addresses {
			text += " " + own.Prefix.String()
		}
		for _, route := range link.Routes {
			text += fmt.Sprint(" ", route.To, ">", route.Via)
		}
		text += "; "
	}
	return text + fmt.Sprint("faults ", network.Faults, "; left out ", network.LeftOut)
}

func TestWhatIsCarriedOver(t *testing.T) {
	const login = "203.0.113.5 50000 192.0.2.7 22"
	for name, c := range map[string]struct {
		change           func(*networkState)
		edge, connection string
		want             string
	}{
		"only the ways that matter": {
			edge: "198.51.100.9", connection: login,
			want: "port eno1[]; port eno2[]; bond bond0[eno1 eno2]; vlan prod[bond0]; " +
				"bridge br0[prod] 192.0.2.7/24 198.51.100.0/24>192.0.2.2 0.0.0.0/0>192.0.2.1; faults []; left out [192.0.2.200/32 on br0]",
		},
		"a login through a tunnel": {
			edge: "192.0.2.3", connection: "10.9.0.1 50000 10.9.0.7 22", want: "faults [the way to the executor: wg0 is no Ethernet port",
		},
		"an edge behind a tunnel": {edge: "10.9.0.1", connection: login, want: "could not take the host's way to the edge: wg0"},
		"a bridge with two ways out": {
			change: func(s *networkState) { s.link(port2).Attrs().MasterIndex = bridge },
			edge:   "192.0.2.3", connection: login, want: "more than one way out",
		},
	} {
		t.Run(name, func(t *testing.T) {
			state := newNode()
			if c.change != nil {
				c.change(state)
			}
			network, err := state.describe(netip.MustParseAddr(c.edge), c.connection, resolvers{})
			if got := fmt.Sprint(summary(network), err); !strings.Contains(got, c.want) {
				t.Fatalf("got %s", got)
			}
		})
	}
}

func TestAHostIsKnownByItsPortsOwnMACs(t *testing.T) {
	if err := checkIdentity(&launch.Survey{MACs: []string{"02:00:00:00:00:02"}}, newNode()); err != nil {
		t.Errorf("the second port of a bond: %v", err)
	}
	if checkIdentity(&launch.Survey{MACs: []string{"02:00:00:00:00:03"}}, newNode()) == nil {
		t.Error("another machine's MAC was taken")
	}
	if checkIdentity(&launch.Survey{MACs: []string{"02:00:00:00:00:02"}, Serial: "not this host's"}, newNode()) == nil {
		t.Error("another machine's serial number was taken")
	}
}

func TestResolversOnTheHostItselfAreLeftOut(t *testing.T) {
	got := parseResolvers("# nameserver 192.0.2.1\nnameserver 127.0.0.53\nnameserver 192.0.2.53\nsearch a.example b.example\n")
	if fmt.Sprint(got.servers, got.search) != "[192.0.2.53] [a.example b.example]" {
		t.Errorf("got %v and %v", got.servers, got.search)
	}
}
