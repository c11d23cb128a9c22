//go:build lab

package lab_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/internal/edge"
	"github.com/metalrun/metalrun/internal/edge/dhcp"
	"github.com/metalrun/metalrun/internal/lab"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/datacenter"
	"github.com/metalrun/metalrun/providers/ssh"
	"github.com/metalrun/metalrun/test/harness"
)

// fastRun is a fast repave under way.
type fastRun struct {
	*v1.Run
	m vm
	// bootsBefore and consoleBefore are the machine's counts at its start.
	bootsBefore, consoleBefore int
}

// patientPlan is a repave whose steps have the time for a wait, and for a fallback after it.
func (r *rack) patientPlan(image string, after ...string) string {
	steps := []string{
		netboot,
		fmt.Sprintf(`{"name": "repave", "max_retries": 0, "repave": {"image": %q}}`, image),
		`{"name": "reboot", "max_retries": 0, "reboot": {"mode": "bmc"}}`,
	}
	return r.Plan(append(steps, after...)...)
}

func (m vm) repaveFast(image string, after ...string) fastRun {
	m.Helper()
	plan := m.patientPlan(image, after...)
	f := fastRun{m: m, bootsBefore: m.FirmwareBoots(), consoleBefore: len(m.console())}
	f.Run = harness.Must(m.StartRun(m.Ctx, &v1.StartRunRequest{MachineId: m.ID, Type: "REPAVE", PlanId: plan, Fast: true}))(m)
	return f
}

// awaitConsole looks only at what has come since the run began, and does not outlast a run that has failed.
func (f fastRun) awaitConsole(text string) {
	f.m.Helper()
	f.m.Until("the console shows "+text, func() bool {
		time.Sleep(100 * time.Millisecond)
		run := harness.Must(f.m.Runs.GetRun(f.m.Ctx, &v1.GetRunRequest{RunId: f.GetRunId()}))(f.m)
		if run.GetPhase() == v1.Run_FAILED {
			f.m.Fatalf("the run failed before the console showed %q:\n%s", text, f.m.LogText(run, ""))
		}
		return strings.Contains(f.m.console()[f.consoleBefore:], text)
	})
}

// succeeds requires a count of firmware boots, and parts of the log.
func (f fastRun) succeeds(firmwareBoots int, parts ...string) {
	f.m.Helper()
	log := f.m.LogText(f.m.Succeeds(f.Run), "")
	harness.Contains(f.m, log, parts...)
	if boots := f.m.FirmwareBoots() - f.bootsBefore; boots != firmwareBoots || strings.Count(log, "writing image") != 1 {
		f.m.Fatalf("want one write and %d firmware boots, got %d boots:\n%s", firmwareBoots, boots, log)
	}
}

func (f fastRun) cancel() {
	harness.Must(f.m.Runs.CancelRun(f.m.Ctx, &v1.CancelRunRequest{RunId: f.GetRunId()}))(f.m)
}

func (f fastRun) cancelWhileItWrites() {
	f.m.Helper()
	f.m.AwaitLog(f.Run, "writing image")
	f.m.Until("the old OS is gone", func() bool { return !lifecycle.Holds(f.m.status(), providers.Provisioned) })
	f.cancel()
}

func (r *rack) restartEdge(change func(*edge.Config)) {
	r.edge.Shutdown()
	config := r.edgeConfig
	change(&config)
	r.edge = r.Edge(config).Ready()
	// Its offer to fast repaves follows its first report.
	r.AwaitEdges()
}

// emulatedBoot is enough for one on a busy host.
const emulatedBoot = 10 * time.Minute

func (r *rack) restartExecutor(kexecTimeout time.Duration) {
	r.executor.Shutdown()
	r.Config.Providers["datacenter"] = server.ProviderConfig{Datacenter: &datacenter.Config{KexecTimeout: kexecTimeout}}
	r.executor = r.Executor().Ready()
}

func answersSSH(machine *v1.Machine) bool {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	time.Sleep(500 * time.Millisecond) // each try costs the VM a new sshd
	return (&ssh.Host{Machine: machine}).Ping(ctx) == nil
}

// slowToStop is a service that says when it has been stopped in order.
const slowToStop = `systemd-run -u slow -p RemainAfterExit=yes ` +
	`-p 'ExecStop=/bin/sh -c "sleep 2; echo stopped in order >/dev/ttyS0"' true`

const describeBoot = `cat /proc/cmdline; command -v kexec || echo no kexec-tools`

// The scenarios share one VM, since each needs the OS that the one before has left. This one has a BIOS, and the
// next test's has UEFI.
func TestFastRepave(t *testing.T) {
	onBothImages(t, func(t *testing.T, r *rack, image string) {
		r.restartExecutor(emulatedBoot)
		m := r.add(lab.Spec{ID: "fast", Disks: 1})

		t.Log("both legs are refused: a blank machine has no SSH, and this installer's kernel forbids kexec")
		r.restartEdge(func(c *edge.Config) { c.InstallerArgs += " sysctl.kernel.kexec_load_disabled=1" })
		hardened := asRoot(slowToStop + "; mount -o remount,noexec /run; mount -t tmpfs -o noexec tmpfs /tmp; " + describeBoot)
		m.repaveFast(image, hardened).succeeds(2,
			"fell back to the BMC to start the installer: SSH to fast", "fell back to the BMC to start it: load", "forbids kexec",
			"no kexec-tools")
		r.restartEdge(func(*edge.Config) {})

		t.Log("the fast path, with a kill of the executor in each leg")
		oldKey := m.status().GetOs().GetSshHostKey()
		run := m.repaveFast(image, asRoot(describeBoot))
		run.awaitConsole("stopped in order")
		r.executor.Crash()
		r.executor.Relaunch()
		run.awaitConsole("starting the new OS by kexec")
		r.executor.Crash()
		r.executor.Relaunch()
		run.succeeds(0, "the installer was started by kexec", "the OS is up; it was started by kexec", "resumed after a takeover")
		if override := m.BMC.TakeOverride(); override != "" || m.status().GetOs().GetSshHostKey() == oldKey {
			t.Fatalf("the override %q is left, or the OS is the old one", override)
		}

		t.Log("the next real reboot works, with no help from the BMC, and gives the same command line")
		byKexec := r.LogText(run.Run, "command")
		record := m.Record()
		record.Spec.BmcEndpoint = ""
		r.RegisterMachine(record)
		byFirmware := r.LogText(r.Succeeds(m.run(reboot("in-band"), asRoot(describeBoot))), "command")
		if byFirmware != byKexec || m.FirmwareBoots() != run.bootsBefore+1 {
			t.Errorf("by kexec it was\n%sand after %d firmware boots\n%s", byKexec, m.FirmwareBoots()-run.bootsBefore, byFirmware)
		}
		r.RegisterMachine(m.Record())

		t.Log("both legs go silent")
		r.restartExecutor(20 * time.Second)
		run = m.repaveFast(image, asRoot("echo 1 >/proc/sys/kernel/kexec_load_disabled"))
		r.AwaitLog(run.Run, "stopping the OS")
		r.Until("sshd is gone", func() bool { return !answersSSH(m.Record()) })
		m.Hang()
		run.awaitConsole("starting the new OS by kexec")
		m.Hang()
		run.succeeds(2, "start the installer: the machine went silent", "start it: the machine went silent")

		t.Log("an old OS that forbids kexec is shut down in order")
		run = m.repaveFast(image)
		r.AwaitLog(run.Run, "falling back to the BMC: SSH to fast: the running kernel forbids kexec")
		r.AwaitLog(run.Run, "it shut down in")
		r.AwaitLog(run.Run, "boot script: installer")
		run.cancel()
	})
}

// carriedNetwork has an address on a VLAN, from which the edge is reached only through the gateway.
func carriedNetwork(m vm, segment *lab.Segment) *v1.Network {
	addressing := fmt.Sprintf(`{"addresses": ["%s/24"], "dns_servers": ["192.0.2.53"], "routes": [{"to": "default", "via": %q}]}`,
		segment.Addr.Next(), segment.Addr)
	if m.TwoPorts {
		return harness.Parse[*v1.Network](m, `{
			"ethernets": [{"name": "eno1", "mac_address": %q}, {"name": "eno2", "mac_address": %q}],
			"bonds": [{"name": "bond0", "members": ["eno1", "eno2"], "mode": "802.3ad", "lacp_rate": "fast"}],
			"vlans": [{"name": "prod", "link": "bond0", "id": 20, "addressing": %s}]}`, m.MAC, m.SecondMAC, addressing)
	}
	return harness.Parse[*v1.Network](m, `{
		"ethernets": [{"name": "eno1", "mac_address": %q}], "vlans": [{"name": "prod", "link": "eno1", "id": 20}],
		"bridges": [{"name": "br0", "members": ["prod"], "addressing": %s}]}`, m.MAC, addressing)
}

func TestFastRepaveWithOnlySSH(t *testing.T) {
	onBothImages(t, func(t *testing.T, r *rack, image string) {
		r.restartExecutor(emulatedBoot)
		segment := harness.Must(r.network.NewSegment(20))(t)
		defer segment.Close()
		m := r.add(lab.Spec{ID: "alone", UEFI: true, Disks: 1, TwoPorts: image != lab.ImageID})
		record := m.Record()
		record.Spec.SshEndpoint = segment.Addr.Next().String()
		record.Spec.Network = carriedNetwork(m, segment)
		r.RegisterMachine(record)

		t.Log("a blank machine netboots, and still saves its second firmware boot")
		m.repaveFast(image).succeeds(1, "fell back to the BMC to start the installer", "it was started by kexec")

		// From here on there is no BMC, PXE or DHCP, and only the OS knows its network.
		bmc := record.GetSpec().GetBmcEndpoint()
		record.Spec.BmcEndpoint = ""
		record.Spec.Network = nil
		r.RegisterMachine(record)
		m.BootDiskFirst()
		r.restartEdge(func(c *edge.Config) {
			c.DHCP = dhcp.Config{}
			c.TFTPAddr = ""
		})

		t.Log("a cancel before the first write leads back to the old OS")
		oldKey := m.status().GetOs().GetSshHostKey()
		run := m.repaveFast(image)
		if !slices.Contains(run.GetWarnings(), lifecycle.NoWayBack) {
			t.Errorf("the warnings are %q", run.GetWarnings())
		}
		run.awaitConsole("the installer is loading")
		run.cancel()
		run.awaitConsole("going back to the old OS")
		r.Until("the old OS is back", func() bool { return answersSSH(record) })
		// sshd greets before the OS takes logins.
		back := m.run(`{"name": "ssh", "max_retries": 10, "ssh": {"command": "true"}}`)
		if back = harness.Must(r.Wait(r.Ctx, back.GetRunId()))(t); back.GetPhase() != v1.Run_SUCCEEDED {
			t.Fatalf("the old OS takes no login: %v", back)
		}
		if m.status().GetOs().GetSshHostKey() != oldKey {
			t.Fatal("the OS is not the old one")
		}

		t.Log("after a cancel in the write, the installer takes the next run")
		run = m.repaveFast(image)
		run.cancelWhileItWrites()
		run.awaitConsole("waiting for another attempt")
		const describe = `ip -d -o link; ip -o address; ip route; cat /proc/net/bonding/* /etc/resolv.conf /run/systemd/resolve/resolv.conf || :`
		again := m.repaveFast(image, asRoot(describe))
		again.bootsBefore = run.bootsBefore
		again.succeeds(0, "it was started by kexec", "made the UEFI boot entry",
			"802.1Q id 20 ", record.GetSpec().GetSshEndpoint()+"/24", "default via "+segment.Addr.String())
		if m.TwoPorts {
			harness.Contains(t, r.LogText(again.Run, "command"), "LACP rate: fast", "Number of ports: 2", "nameserver 192.0.2.53")
		} else {
			harness.Contains(t, r.LogText(again.Run, "command"), "master br0")
		}

		t.Log("with a BMC, a cancel in the write cuts the power")
		record.Spec.BmcEndpoint = bmc
		r.RegisterMachine(record)
		run = m.repaveFast(image)
		run.cancelWhileItWrites()
		r.Until("the power is cut", func() bool { return !m.IsOn() })
		if m.FirmwareBoots() != run.bootsBefore {
			t.Error("the installer was not started by kexec")
		}
	})
}
