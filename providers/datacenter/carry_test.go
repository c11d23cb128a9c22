package datacenter

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot/launch"
	"github.com/metalrun/metalrun/providers/redfish"
)

func TestTheNetworkThatAFastRepaveLeaves(t *testing.T) {
	const (
		ports = `{"Kind": "port", "Name": "a", "MAC": "02:00:00:00:00:02", "OwnMAC": "02:00:00:00:00:01", "MTU": 1500},
			{"Kind": "port", "Name": "b", "MAC": "02:00:00:00:00:02", "OwnMAC": "02:00:00:00:00:02", "MTU": 1500}`
		port    = `{"Kind": "port", "Name": "a", "MAC": "02:00:00:00:00:01", "OwnMAC": "02:00:00:00:00:01", "MTU": 1500, %s}`
		gateway = `"Routes": [{"To": "0.0.0.0/0", "Via": "192.0.2.1"}]`
		static  = `"Addresses": [{"Prefix": "192.0.2.7/24"}], ` + gateway
		leased  = `"Addresses": [{"Prefix": "192.0.2.7/24", "Leased": true}], ` + gateway
		byDHCP  = `{"ethernets": [{"name": "a", "mac_address": "02:00:00:00:00:01", "addressing": {"dhcp4": true}}]}`
	)
	for name, c := range map[string]struct {
		running, spec, want, refusal string
		hasBMC                       bool
	}{
		"a static address on a VLAN of a bond": {
			running: `"DNS": ["192.0.2.53"], "Links": [` + ports + `,
				{"Kind": "bond", "Name": "bond0", "MAC": "02:00:00:00:00:02", "MTU": 1500, "Lower": ["a", "b"], "Mode": "802.3ad", "LACPRate": "fast"},
				{"Kind": "vlan", "Name": "prod", "MTU": 1400, "Lower": ["bond0"], "VLANID": 20, ` + static + `}]`,
			want: `{"ethernets": [{"name": "a", "mac_address": "02:00:00:00:00:01", "addressing": {}},
					{"name": "b", "mac_address": "02:00:00:00:00:02", "addressing": {}}],
				"bonds": [{"name": "bond0", "members": ["b", "a"], "mode": "802.3ad", "lacp_rate": "fast", "addressing": {}}],
				"vlans": [{"name": "prod", "link": "bond0", "id": 20, "addressing": {"mtu": 1400, "addresses": ["192.0.2.7/24"],
					"dns_servers": ["192.0.2.53"], "routes": [{"to": "0.0.0.0/0", "via": "192.0.2.1"}]}}]}`,
		},
		"a lease": {running: `"Links": [` + fmt.Sprintf(port, leased) + `]`, want: byDHCP},
		"a lease on a MAC that would change": {
			running: `"Links": [` + ports + `, {"Kind": "bond", "Name": "bond0", "MAC": "02:00:00:00:00:09", "Lower": ["a", "b"], ` + leased + `}]`,
			refusal: "not that of its port",
		},
		"a login through a tunnel": {running: `"Faults": ["wg0 is no Ethernet port"]`, refusal: "wg0 is no Ethernet port"},
		"a name that is not one": {
			running: `"Links": [{"Kind": "port", "Name": "a\nb", "OwnMAC": "02:00:00:00:00:01"}]`, refusal: "ethernets[0].name",
		},
		"a spec that drops a static address": {
			running: `"Login": {"Prefix": "192.0.2.7/24"}`, spec: byDHCP, refusal: "would not give the new OS the address 192.0.2.7",
		},
		"a spec that leases on another port": {
			running: `"Login": {"Prefix": "192.0.2.7/24", "Leased": true}, "Links": [` + fmt.Sprintf(port, leased) + `]`,
			spec:    strings.Replace(byDHCP, ":01", ":02", 1), refusal: "to another port or VLAN",
		},
		"a spec that drops the VLAN": {
			running: `"Login": {"Prefix": "192.0.2.7/24", "Leased": true}, "Links": [` + ports + `,
				{"Kind": "vlan", "Name": "prod", "Lower": ["a"], "VLANID": 20, ` + leased + `}]`,
			spec: byDHCP, refusal: "to another port or VLAN",
		},
		"a spec that drops the gateway": {
			running: `"Login": {"Prefix": "192.0.2.7/24"}, "Links": [` + fmt.Sprintf(port, static) + `]`,
			spec:    strings.Replace(byDHCP, `"dhcp4": true`, `"addresses": ["192.0.2.7/24"]`, 1), refusal: "no route",
		},
		"a route that was added beside a lease": {
			running: `"Links": [` + fmt.Sprintf(port, `"Addresses": [{"Prefix": "192.0.2.7/24", "Leased": true}],
				"Routes": [{"To": "198.51.100.0/24", "Via": "192.0.2.2", "Static": true}]`) + `]`,
			want: strings.Replace(byDHCP, "true", `true, "routes": [{"to": "198.51.100.0/24", "via": "192.0.2.2"}]`, 1),
		},
		"with a BMC, a lease on a plain port": {hasBMC: true, running: `"Links": [` + fmt.Sprintf(port, leased) + `]`},
		"with a BMC, an address that no DHCP would give": {
			hasBMC: true, running: `"Links": [` + fmt.Sprintf(port, static) + `]`,
			want: strings.Replace(byDHCP, `"dhcp4": true`, `"addresses": ["192.0.2.7/24"], "routes": [{"to": "0.0.0.0/0", "via": "192.0.2.1"}]`, 1),
		},
		"a spec that keeps a lease": {running: `"Login": {"Prefix": "192.0.2.7/24", "Leased": true}`, spec: byDHCP, want: byDHCP},
	} {
		t.Run(name, func(t *testing.T) {
			parse := func(text string) *v1.Network {
				network := &v1.Network{}
				if err := protojson.Unmarshal([]byte(text), network); text != "" && err != nil {
					t.Fatal(err)
				}
				return network
			}
			found := &launch.Findings{}
			if err := json.Unmarshal([]byte("{"+c.running+"}"), &found.Network); err != nil {
				t.Fatal(err)
			}
			m := &machine{Machine: &v1.Machine{Spec: &v1.MachineSpec{Network: parse(c.spec)}}}
			if c.hasBMC {
				m.bmc = &redfish.BMC{}
			}
			got, err := m.newNetwork(found)
			if c.refusal != "" && !strings.Contains(fmt.Sprint(err), c.refusal) {
				t.Fatalf("got %v, %v", got, err)
			}
			if c.refusal == "" && !proto.Equal(got, parse(c.want)) {
				t.Fatalf("got %v, %v", got, err)
			}
		})
	}
}
