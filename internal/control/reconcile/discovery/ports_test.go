package discovery

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func TestPortsMoveOnlyWhenThatIsCertain(t *testing.T) {
	for name, c := range map[string]struct {
		// The spec has a port for each of its MACs.
		spec, before, now   string
		replaced            bool
		wantMACs, wantPorts string
		wantNote            bool
	}{
		"nothing has changed":          {spec: "b", before: "a b", now: "a b", wantMACs: "b", wantPorts: "b"},
		"a NIC that was never listed":  {spec: "f", before: "a", now: "b", wantMACs: "f", wantPorts: "f", wantNote: true},
		"a first scan":                 {spec: "f", now: "a", wantMACs: "f", wantPorts: "f", wantNote: true},
		"a NIC that is not listed now": {spec: "a b", before: "a b", now: "a", wantMACs: "a b", wantPorts: "a b", wantNote: true},
		"no NIC is listed now":         {spec: "a", before: "a", wantMACs: "a", wantPorts: "a"},
		"a new card in the same place": {spec: "a b", before: "a b", now: "a c", wantMACs: "a c", wantPorts: "a c"},
		"a new card in another place":  {spec: "a b", before: "a b", now: "b c", wantMACs: "a b c", wantPorts: "a b", wantNote: true},
		"the BMC's order and not ours": {spec: "b a", before: "a b", now: "c d", wantMACs: "d c", wantPorts: "d c"},
		"a server like the old one":    {spec: "b", before: "a b", now: "c d", replaced: true, wantMACs: "c d", wantPorts: "d"},
		"a server with more ports": {
			spec: "a", before: "a", now: "c d", replaced: true, wantMACs: "c d", wantPorts: "a", wantNote: true,
		},
		"one port for one, not scanned": {spec: "a", now: "c", replaced: true, wantMACs: "c", wantPorts: "c"},
		"two for two, not scanned":      {spec: "a b", now: "c d", replaced: true, wantMACs: "c d", wantPorts: "a b", wantNote: true},
	} {
		t.Run(name, func(t *testing.T) {
			spec := &v1.MachineSpec{MacAddresses: macs(c.spec), Network: &v1.Network{}}
			for i, addr := range macs(c.spec) {
				spec.Network.Ethernets = append(spec.Network.Ethernets, &v1.Ethernet{Name: fmt.Sprint("eth", i), MacAddress: addr})
			}
			notes := nics{before: macs(c.before), now: macs(c.now), own: macs(c.now), replaced: c.replaced}.update(spec)
			var ports []string
			for _, port := range spec.GetNetwork().GetEthernets() {
				ports = append(ports, port.GetMacAddress())
			}
			if !slices.Equal(spec.GetMacAddresses(), macs(c.wantMACs)) || !slices.Equal(ports, macs(c.wantPorts)) {
				t.Errorf("it has the MACs %v and the ports %v", spec.GetMacAddresses(), ports)
			}
			if strings.Contains(fmt.Sprint(notes), "of spec.network is left") != c.wantNote {
				t.Errorf("the notes are %q", notes)
			}
		})
	}
}

func TestCardsOfAnotherMakerAreNotMatchedByPlace(t *testing.T) {
	now := []string{"06:11:11:00:00:01", "06:11:11:00:00:02"}
	if got := (nics{before: macs("a b"), now: now, own: now}).successors(&v1.MachineSpec{}); len(got) != 0 {
		t.Errorf("got %v", got)
	}
}

func TestANetplanFileKeepsAllButTheMAC(t *testing.T) {
	const file = `network:
  version: 2
  ethernets:
    left: {match: {macaddress: "%s"}} # to switch 1
    right:
      match:
        macaddress: 02:00:00:00:00:0B
  bonds:
    bond0: {interfaces: [left, right], macaddress: "%[1]s", dhcp4: true}
`
	spec := &v1.MachineSpec{MacAddresses: macs("a b"), Network: &v1.Network{Netplan: fmt.Sprintf(file, "02:00:00:00:00:0A")}}
	if ports := portsOf(spec); len(ports) != 2 {
		t.Fatalf("it has the ports %v", ports)
	}
	notes := nics{before: macs("a b"), now: macs("c b"), own: macs("c b")}.update(spec)
	if got := spec.GetNetwork().GetNetplan(); got != fmt.Sprintf(file, "02:00:00:00:00:0c") || len(notes) != 0 {
		t.Errorf("got %s with the notes %q", got, notes)
	}
}
