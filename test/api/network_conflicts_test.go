package api_test

import (
	"fmt"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/identity"
)

// netplanSpec is a spec's field for the sections of a netplan file.
func netplanSpec(sections string) string {
	return fmt.Sprintf(`"network": {"netplan": %q}`, "network: {version: 2, "+sections+"}")
}

func portWith(settings string) string { return netplanSpec("ethernets: {eno1: {" + settings + "}}") }

func TestWhichNetworksHaveTheSameAddress(t *testing.T) {
	e := newEnv(t)
	const (
		address = "addresses: [10.0.0.5/24]"
		typed   = `"network": {"ethernets": [{"name": "a", "mac_address": "02:00:00:00:00:01",
			"addressing": {"addresses": ["10.0.0.5/16", "2001:db8::5/64"]}}]}`
	)
	plain := portWith(address)
	vlan := func(id string) string {
		return netplanSpec("ethernets: {eno1: {}}, vlans: {v: {link: eno1, id: " + id + ", " + address + "}}")
	}
	bridgedVLAN := netplanSpec("ethernets: {e: {}}, vlans: {v: {link: e, id: 20}}, bridges: {br0: {interfaces: [v], " + address + "}}")
	// With no b, both have a.
	for name, c := range map[string]struct {
		a, b string
		same bool
	}{
		"fields and a file":  {typed, plain, true},
		"two spellings":      {typed, portWith(`addresses: ["2001:DB8:0::5/48"]`), true},
		"another's ip":       {plain, `"ip": "10.0.0.5"`, true},
		"another's SSH host": {plain, `"ssh_endpoint": "10.0.0.5"`, true},
		"a bond":             {plain, netplanSpec("ethernets: {e: {}}, bonds: {b: {interfaces: [e], " + address + "}}"), true},
		"one VLAN":           {vlan("20"), bridgedVLAN, true},
		"a routed single address": {
			portWith("addresses: [192.0.2.5/32], routes: [{to: default, via: 192.0.2.1, on-link: true}]"), "", true,
		},

		"its own ip, twice over": {portWith("addresses: [10.0.0.5/24, 10.0.0.5/8]") + `, "ip": "10.0.0.5"`, `"ip": "10.0.0.6"`, false},
		"a forwarded port":       {plain, `"ssh_endpoint": "10.0.0.5:2222"`, false},
		"two VLANs":              {vlan("20"), vlan("21"), false},
		"a VLAN and none":        {vlan("20"), plain + `, "ip": "10.0.0.5"`, false},
		"two jump hosts":         {plain + `, "ssh_jump_hosts": [{"endpoint": "j"}]`, plain, false},
		"the loopback device":    {netplanSpec("ethernets: {lo: {" + address + "}}"), "", false},
		"a dummy device":         {netplanSpec("ethernets: {any: {match: {name: dummy0}, " + address + "}}"), "", false},
		"an anycast address":     {portWith("addresses: [10.0.0.1/24, 192.0.2.53/32]"), portWith("addresses: [192.0.2.53/32]"), false},
		"one beside a lease":     {portWith("dhcp4: true, addresses: [192.0.2.53/32]"), "", false},
		"link-local ones":        {portWith(`addresses: [169.254.0.2/16, "fe80::2/64"]`), "", false},
		"a bridge with no ports": {netplanSpec("bridges: {br0: {" + address + "}}"), "", false},
		"a VLAN on that":         {netplanSpec("bridges: {br0: {}}, vlans: {v: {link: br0, id: 2, " + address + "}}"), "", false},
	} {
		if c.b == "" {
			c.b = c.a
		}
		e.register(`{"machine_id": "a"}`)
		e.register(`{"machine_id": "b"}`)
		var file identity.Set
		file.Add(e.register(`{"machine_id": "a", "spec": {` + c.a + `}}`))
		inFile := file.Add(e.register(`{"machine_id": "b", "spec": {` + c.b + `}}`))
		marked := e.markedAsConflicts()
		if (len(marked) == 2) != c.same || len(marked) == 1 || (len(inFile) > 0) != c.same {
			t.Errorf("%s: %v are marked, and a file has the conflicts %v", name, marked, inFile)
		}
	}
}

func TestAContestedAddressIsKeptOffTheWire(t *testing.T) {
	e := newEnv(t)
	for _, id := range []string{"a", "b"} {
		e.register(`{"machine_id": "` + id + `", "spec": {` + portWith("addresses: [10.0.0.5/24]") + `}}`)
	}
	// An upgrade finds the machines of format 1 with no identities.
	must(e.database().Exec(e.ctx, "DELETE FROM machine_identities"))(t)
	e.replica()

	for id, c := range map[string]struct {
		steps   string
		refused bool
	}{
		"net":      {`{"name": "s", "net": {}}`, true},
		"repave":   {`{"name": "s", "repave": {}}`, true},
		"diskless": {`{"name": "s", "netboot": {}}, {"name": "up", "reboot": {}}`, true},
		"reboot":   {`{"name": "s", "reboot": {}}`, false},
		"ssh":      {`{"name": "s", "ssh": {"command": "true"}}`, false},
		"rma":      {`{"name": "s", "rma": {"erase": {"all_disks": true}}}`, false},
	} {
		e.createPlan(id, c.steps)
		request := &v1.StartRunRequest{RequestId: "r", MachineId: "a", Type: "REBOOT", PlanId: id, ValidateOnly: true}
		_, err := e.runs.StartRun(e.ctx, request)
		named := strings.Contains(fmt.Sprint(err), "an address in its network is also that of machine b")
		if named != c.refused || (err != nil) != c.refused {
			t.Errorf("plan %s gives %v", id, err)
		}
	}
}
