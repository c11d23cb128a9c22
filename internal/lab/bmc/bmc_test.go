package bmc

import (
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
)

type lamp struct{ on atomic.Bool }

func (l *lamp) IsOn() bool { return l.on.Load() }
func (l *lamp) PowerOff()  { l.on.Store(false) }

func (l *lamp) PowerOn() error {
	l.on.Store(true)
	return nil
}

// sushy is OpenStack's Redfish client, which Ironic drives real BMCs with.
const sushyScript = `
import sys, sushy, urllib3
urllib3.disable_warnings()
root = sushy.Sushy(sys.argv[1], verify=False, auth=sushy.auth.BasicAuth("admin", "secret"))
system, = root.get_system_collection().get_members()
system.set_system_boot_options(target=sushy.BOOT_SOURCE_TARGET_PXE, enabled=sushy.BOOT_SOURCE_ENABLED_ONCE)
system.reset_system(sushy.RESET_ON)
system.refresh()
print(system.serial_number, system.power_state.value, system.boot.target.value, system.boot.mode.value,
      system.ethernet_interfaces.get_members()[0].mac_address)
`

func TestAnIndependentClientDrivesIt(t *testing.T) {
	b := &BMC{Power: &lamp{}, Username: "admin", Password: "secret", Serial: "S1", MAC: "52:54:00:00:00:01", UEFI: true}
	server, err := b.Listen("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	cmd := exec.Command("/usr/bin/python3", "-c", sushyScript, "https://"+server.Addr)
	cmd.Env = []string{} // no proxy and no CA bundle of the environment's
	output, err := cmd.CombinedOutput()
	if err != nil || !strings.HasSuffix(string(output), "S1 On Pxe UEFI 52:54:00:00:00:01\n") {
		t.Fatalf("%v: %s", err, output)
	}
	first := b.TakeOverride()
	second := b.TakeOverride()
	if !b.Power.IsOn() || first != "Pxe" || second != "" {
		t.Fatalf("the next boots are %q and %q", first, second)
	}
}
