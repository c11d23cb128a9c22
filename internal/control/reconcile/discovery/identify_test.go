package discovery

import (
	"errors"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/redfish"
)

// macs spells out "a b" as two addresses that end in those digits.
func macs(digits string) (addresses []string) {
	for digit := range strings.FieldsSeq(digits) {
		addresses = append(addresses, "02:00:00:00:00:0"+digit)
	}
	return addresses
}

func system(serial, uuid, digits string) redfish.Identity {
	return redfish.Identity{Serial: serial, UUID: uuid, MACs: macs(digits), SystemPath: "/redfish/v1/Systems/1"}
}

func byHand(id, endpoint, serial, digits string) *v1.Machine {
	return &v1.Machine{MachineId: id, Spec: &v1.MachineSpec{BmcEndpoint: endpoint, Serial: serial, MacAddresses: macs(digits)}}
}

func byScan(id, endpoint, serial, uuid, digits string) *v1.Machine {
	machine := byHand(id, endpoint, serial, digits)
	machine.Status = &v1.MachineStatus{Scanned: scannedSystem(system(serial, uuid, digits))}
	return machine
}

func answering(systems ...redfish.Identity) answer {
	return answer{scheme: "redfish", host: "192.0.2.1", port: "443", systems: systems}
}

func TestIdentify(t *testing.T) {
	const here, there = "192.0.2.1", "192.0.2.2"
	one := func(machine *v1.Machine) []*v1.Machine { return []*v1.Machine{machine} }
	dell := redfish.Identity{Serial: "BOARD", SKU: "TAG", MACs: macs("a b")}
	for name, c := range map[string]struct {
		machines []*v1.Machine
		found    redfish.Identity
		// old is what answers at a machine's bmc_endpoint, and alsoSeen is elsewhere in the scan.
		old      answer
		alsoSeen []redfish.Identity
		want     action
		machine  string
		turn     turn
	}{
		"unknown hardware":      {found: system("S", "", "a"), want: register},
		"only a UUID":           {found: system("", "u", ""), want: register},
		"nothing to know it by": {found: system("", "", ""), want: refuse},
		"a service tag":         {machines: one(byHand("m", here, "tag", "b")), found: dell, want: keep, machine: "m"},
		"a service tag, elsewhere": {
			machines: one(byHand("m", there, "TAG", "")), found: dell, want: move, machine: "m", turn: afterAllAnswers,
		},
		"a placeholder in the spec": {
			machines: one(byHand("m", here, "To Be Filled By O.E.M.", "a")), found: system("S", "", "a"), want: keep, machine: "m",
		},
		"a NIC that the BMC does not see": {
			machines: one(byHand("m", here, "", "f")), found: system("S", "", "a"), want: keep, machine: "m", turn: afterAllMoves,
		},
		"another server in its place": {
			machines: one(byScan("m", here, "S", "u", "a")), found: system("T", "v", "b"),
			want: replace, machine: "m", turn: afterAllMoves,
		},
		"another node in its place": {
			machines: one(byScan("m", here, "S", "u", "a")), found: system("S", "v", "b"),
			want: replace, machine: "m", turn: afterAllMoves,
		},
		"another UUID after a firmware update": {
			machines: one(byScan("m", here, "S", "u", "a")), found: system("S", "v", "a"), want: keep, machine: "m",
		},
		"a new address": {machines: one(byScan("m", there, "S", "", "a")), found: system("S", "", "a"), want: move, machine: "m"},
		"a new address and a new NIC": {
			machines: one(byScan("m", there, "", "u", "a")), found: system("", "u", "b"), want: move, machine: "m", turn: afterAllAnswers,
		},
		"its card in another server": {machines: one(byScan("m", there, "S", "", "a")), found: system("T", "", "a"), want: register},
		"nodes that have swapped addresses": {
			machines: []*v1.Machine{byScan("m", here, "S", "u", "a"), byScan("n", there, "S", "u", "b")},
			found:    system("S", "u", "b"), old: answering(system("S", "u", "a")), want: move, machine: "n",
		},
		"a node whose sibling still answers": {
			machines: one(byScan("m", there, "S", "u", "a")), found: system("S", "u", "b"), old: answering(system("S", "u", "a")),
			want: register,
		},
		"twins with no MACs": {
			machines: one(byScan("m", there, "S", "", "")), found: system("S", "", ""), old: answering(system("S", "", "")),
			want: register,
		},
		"a node whose sibling is down": {
			machines: one(byScan("m", there, "S", "", "a")), found: system("S", "", "b"),
			want: refuse, machine: "m", turn: afterAllAnswers,
		},
		"a UUID that the scan has seen twice": {
			machines: one(byScan("m", there, "", "u", "a")), found: system("", "u", "b"),
			alsoSeen: []redfish.Identity{system("", "u", "c")}, want: register,
		},
		"a MAC that the scan has seen twice": {
			machines: one(byScan("m", there, "", "", "a f")), found: system("", "", "b f"),
			alsoSeen: []redfish.Identity{system("", "", "c f")}, want: register,
		},
		"a chassis's serial number and nothing else": {
			machines: one(byHand("m", "", "S", "")), found: system("S", "", "a"),
			alsoSeen: []redfish.Identity{system("S", "", "b")}, want: refuse, machine: "m", turn: afterAllAnswers,
		},
		"one BMC at two addresses": {
			machines: one(byScan("m", there, "S", "u", "a")), found: system("S", "u", "a"), old: answering(system("S", "u", "a")),
			want: alias, machine: "m",
		},
		"an old BMC that cannot be read": {
			machines: one(byScan("m", there, "S", "u", "a")), found: system("S", "u", "a"), old: answer{err: errors.New("busy")},
			want: refuse, machine: "m", turn: afterAllAnswers,
		},
		"another certificate at the old address": {
			machines: one(byScan("m", there, "S", "u", "a")), found: system("S", "u", "a"), old: answer{err: providers.ErrPinChanged},
			want: move, machine: "m",
		},
		"a sibling that answers over IPMI": {
			machines: one(byHand("m", "ipmi://"+there, "S", "a")), found: system("S", "", "b"), old: answer{unidentified: true},
			want: register,
		},
		"a machine that is driven over IPMI": {
			machines: one(byHand("m", "ipmi://"+here, "S", "a")), found: system("S", "", "a"), want: keep, machine: "m",
		},
	} {
		t.Run(name, func(t *testing.T) {
			inv := newInventory()
			a := answering(c.found)
			for _, machine := range c.machines {
				inv.add(machine)
			}
			inv.noteSeen(a)
			inv.noteSeen(answer{host: "192.0.2.3", systems: c.alsoSeen})
			got := inv.identify(a, c.found, func(*v1.Machine) answer { return c.old })
			if got.action != c.want || got.machine.GetMachineId() != c.machine || got.turn != c.turn {
				t.Errorf("got %+v, want action %d on %q in turn %d", got, c.want, c.machine, c.turn)
			}
		})
	}
}

func TestAMachineThatMayBeElsewhereIsNotReplaced(t *testing.T) {
	inv := newInventory()
	found := system("T", "", "b")
	inv.add(byScan("m", "192.0.2.1", "S", "", "a"))
	inv.sighted["m"] = "redfish://192.0.2.9:443"
	if got := inv.identify(answering(found), found, nil); got.action != refuse || !strings.Contains(got.reason, "192.0.2.9") {
		t.Errorf("got %+v", got)
	}
}

func TestEndpointsKeepTheirSpelling(t *testing.T) {
	for written, want := range map[string]string{
		"192.0.2.2":                      "192.0.2.1",
		"2001:db8::2":                    "192.0.2.1",
		"192.0.2.2:8443":                 "192.0.2.1:443",
		"ipmi://192.0.2.2:6230?cipher=3": "ipmi://192.0.2.1:6230?cipher=3",
		"https://192.0.2.2/redfish/v1/?tls=legacy":    "https://192.0.2.1/redfish/v1/?tls=legacy",
		"idrac-virtualmedia+http://192.0.2.2":         "idrac-virtualmedia://192.0.2.1:443",
		"redfish://192.0.2.2/redfish/v1/Systems/Self": "redfish://192.0.2.1/redfish/v1/Systems/1",

		"redfish-virtualmedia://192.0.2.2/redfish/v1/Systems/1/?cd=Cd": "redfish-virtualmedia://192.0.2.1/redfish/v1/Systems/1/?cd=Cd",
	} {
		found := system("S", "", "a")
		if got := endpointFor(byHand("m", written, "", ""), answering(found), found, true); got != want {
			t.Errorf("%s moves to %s, want %s", written, got, want)
		}
		if got := endpointFor(byHand("m", want, "", ""), answering(found), found, false); got != want {
			t.Errorf("a rescan makes %s of %s", got, want)
		}
	}
}
