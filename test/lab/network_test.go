//go:build lab

package lab_test

import (
	"net/netip"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab"
	"github.com/metalrun/metalrun/test/harness"
)

func staticNetwork(m vm, addr netip.Addr) *v1.Network {
	addressing := &v1.Addressing{Addresses: []string{addr.String() + "/24"}}
	return &v1.Network{Ethernets: []*v1.Ethernet{
		{Name: "wire", MacAddress: m.MAC.String(), Addressing: addressing},
	}}
}

func TestANetworkThatCutsTheMachineOffIsUndone(t *testing.T) {
	r := newRack(t)
	m := r.add(lab.Spec{ID: "net", Disks: 1})
	r.Succeeds(m.run(netboot, repave(lab.ImageID), reboot("bmc")))
	const apply = `{"name": "net", "max_retries": 0, "net": {"confirm_seconds": 45}}`
	show := asRoot("ip -br address; ip route; cat /sys/class/net/*/mtu; ls /etc/netplan /run/netplan || :")

	// The switch knows no such VLAN.
	record := m.Record()
	record.Spec.Network = harness.Parse[*v1.Network](t, `{"ethernets": [{"name": "wire", "mac_address": %q}],
		"vlans": [{"name": "wrong", "link": "wire", "id": 9, "addressing": {"addresses": ["%s/24"]}}]}`, m.MAC, m.IP)
	r.RegisterMachine(record)
	r.Fails(m.run(apply), "cut machine net off", "rolled back")
	text := r.LogText(r.Succeeds(m.run(show)), "command")
	if strings.Contains(text, "wrong") || strings.Contains(text, "wire") || strings.Contains(text, "metalrun.yaml") {
		t.Fatalf("something of the trial is left:\n%s", text)
	}

	// A bond at a new address, through a crash of the executor. It must still be there after a reboot.
	_, moved := r.network.NextHost()
	record.Spec.Ip = moved.String()
	record.Spec.Network = harness.Parse[*v1.Network](t, `{"ethernets": [{"name": "wire", "mac_address": %q}],
		"bonds": [{"name": "bond0", "members": ["wire"], `+
		`"addressing": {"addresses": ["%s/24"], "mtu": 1400, "routes": [{"to": "192.0.2.0/24", "via": %q}]}}],
		"vlans": [{"name": "storage", "link": "bond0", "id": 7, "addressing": {"addresses": ["198.51.100.2/24"]}}]}`,
		m.MAC, moved, r.network.Addr)
	r.RegisterMachine(record)
	run := m.run(strings.Replace(apply, "45", "120", 1), reboot("bmc"), show)
	r.AwaitLog(run, "trying the new network")
	r.executor.Crash()
	r.executor.Relaunch()
	harness.Contains(t, r.LogText(r.Succeeds(run), ""),
		"ssh_endpoint is now "+moved.String(), "storage@bond0", "192.0.2.0/24 via", "1400")

	r.Succeeds(m.run(`{"name": "rma", "rma": {"ticket": "T-2", "erase": {"all_disks": true}}}`))
	m.wantUnbootable()
	if !m.status().GetRma().GetErased() || m.IsOn() {
		t.Fatalf("the record is %v", m.status().GetRma())
	}
}
