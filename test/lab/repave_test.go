//go:build lab

package lab_test

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/internal/lab"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/datacenter"
	"github.com/metalrun/metalrun/test/harness"
)

// operatorData sets every key that could displace the executor's account or the pinned host key.
const operatorData = `#cloud-config
users:
- {name: alice, ssh_authorized_keys: ["ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIOMqqnkVzrm0SdG6UOoqKLsabgH5C9okWi0dh2l9GKJl alice"]}
ssh_authorized_keys: ["ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIOMqqnkVzrm0SdG6UOoqKLsabgH5C9okWi0dh2l9GKJl default"]
ssh_keys: {}
ssh_deletekeys: true
write_files:
- {path: /etc/greeting, content: "hello {{.MachineID}}\n"}
runcmd:
- echo runcmd ran >>/etc/greeting
`

const describeOS = `id -u; hostname; cat /etc/greeting /home/alice/.ssh/authorized_keys /etc/ssh/ssh_host_ed25519_key.pub; echo
	[ -d /sys/firmware/efi ] && echo by-uefi || echo by-bios
	[ "$(df -m --output=size / | tail -n 1)" -gt 1000 ] && echo root-grown`

func (m vm) wantRepaved(run *v1.Run, firmware string) {
	m.Helper()
	text := m.LogText(m.Succeeds(run), "command")
	harness.Contains(m, text, "0\n"+m.ID+"\nhello "+m.ID+"\nruncmd ran\n", " alice\n", firmware, "root-grown")
	key := m.status().GetOs().GetSshHostKey()
	pins := harness.Must(m.Pins.ListPins(m.Ctx, &v1.ListPinsRequest{Filter: "peer=ssh:" + m.ID}))(m).GetPins()
	harness.Contains(m, m.LogText(run, "command"), key)
	if key == "" || pins[0].GetIdentity() != key {
		m.Fatalf("the OS has the host key %q, and the pin is %v", key, pins)
	}
}

// firstProgress is in the line that follows the first write of an image.
const firstProgress = " of 800 MiB ("

func TestRepaveThroughCrashes(t *testing.T) {
	r := newRack(t, func(r *rack) { r.Config.Lease = 5 * time.Second })
	r.Profile(&v1.BootProfile{ProfileId: "lab", Role: "lab", UserData: operatorData})
	m := r.add(lab.Spec{ID: "uefi", UEFI: true, Disks: 2})
	run := m.run(netboot, repave(lab.ImageID), reboot("bmc"), asRoot(describeOS))
	crash := func(servers ...*harness.Server) {
		for _, server := range servers {
			server.Crash()
		}
		for _, server := range servers {
			server.Relaunch().Ready()
		}
	}

	r.AwaitLog(run, "waiting for the installer")
	crash(r.executor)
	r.AwaitLog(run, firstProgress)
	crash(r.edge, r.api, r.executor)
	if strings.Contains(m.console(), "(100%)") {
		t.Fatal("the write was over before the crashes were")
	}
	r.AwaitLog(run, "waiting for SSH")
	crash(r.executor)

	m.wantRepaved(run, "by-uefi")
	text := r.LogText(run, "")
	harness.Contains(t, text, "will resume", "resumed after a takeover", "boot script: installer", "kernel: installer/amd64/vmlinuz")
	// The kernel had to ask for the module of its UEFI variables.
	harness.Contains(t, text, "made the UEFI boot entry")
	if strings.Count(text, "writing image") != 1 || strings.Count(text, "powering on") != 2 {
		t.Errorf("something was done twice:\n%s", text)
	}
	if _, all := m.untouched(1); !all {
		t.Error("the second disk was written to")
	}
}

func TestRepaveBIOSTwice(t *testing.T) {
	r := newRack(t)
	r.Profile(&v1.BootProfile{ProfileId: "lab", Role: "lab", UserData: operatorData})
	m := r.add(lab.Spec{ID: "bios", Disks: 1})
	plan := r.Plan(netboot, repave(lab.ImageID), reboot("bmc"), asRoot(describeOS))
	m.wantRepaved(r.Start(m.ID, plan), "by-bios")
	first := m.status().GetOs()

	// With no BMC to set an override, the firmware netboots, and the edge must send it to the disk.
	record := m.Record()
	record.Spec.BmcEndpoint = ""
	r.RegisterMachine(record)
	m.wantRepaved(m.run(reboot("in-band"), asRoot(describeOS)), "by-bios")
	console := m.console()
	if strings.Count(console, "the installer is loading") != 1 || !strings.Contains(console, "booting the local disk") {
		t.Fatal("the reboot did not go by the edge to the disk")
	}

	r.RegisterMachine(m.Record())
	m.wantRepaved(r.Start(m.ID, plan), "by-bios")
	second := m.status().GetOs()
	if second.GetSshHostKey() == first.GetSshHostKey() || second.GetInstanceId() == first.GetInstanceId() {
		t.Fatalf("both installations are %v", second)
	}
}

func TestUEFIGoesToItsDiskAfterARepave(t *testing.T) {
	r := newRack(t)
	m := r.add(lab.Spec{ID: "uefi", UEFI: true, Disks: 1})
	r.Succeeds(m.run(repave(lab.ImageID)))
	m.PowerOff()
	r.OK(m.PowerOn())
	m.awaitConsole("booting the local disk")
	m.awaitConsole("Cloud-init v.")
}

func withNoCache(r *rack) { r.edgeConfig.ImageCacheBytes = 0 }

func TestFailuresSayWhatToCheck(t *testing.T) {
	r := newRack(t, withNoCache)
	m := r.add(lab.Spec{ID: "m", Disks: 1})
	zeros := strings.Repeat("0", 64)

	_, err := r.StartRun(r.Ctx, &v1.StartRunRequest{MachineId: m.ID, Type: "REPAVE", PlanId: r.Plan(repave("absent"))})
	harness.Contains(t, fmt.Sprint(err), `no image "absent"`, "metalrun image add")
	wrong := &v1.Credential{CredentialId: "wrong", Username: "admin", Password: "wrong"}
	harness.Must(r.Credentials.PutCredential(r.Ctx, &v1.PutCredentialRequest{Credential: wrong}))(t)
	record := m.Record()
	record.Spec.BmcCredentialRef = "wrong"
	r.RegisterMachine(record)
	step := r.Fails(m.run(netboot), "BMC of m", "refused the login", "check credential wrong")
	if step.GetRetryCount() > 0 || m.IsOn() {
		t.Fatalf("a refused login was retried, or the machine is on: %v", step)
	}
	r.RegisterMachine(m.Record())

	// With no cache on the edge, it is the installer that meets these. test/images has them refused before the drain.
	r.addImage(&v1.Image{ImageId: "gone", Url: "/files/gone", Sha256: zeros})
	r.Fails(m.run(repave("gone")), "404", "check the image's url", "nothing was written")
	if _, all := m.untouched(0); !all {
		t.Fatal("a missing image changed the disk")
	}

	r.addImage(&v1.Image{ImageId: "tampered", Url: "/files/os.img", Sha256: zeros})
	r.Fails(m.run(repave("tampered")), "checksum mismatch", "will not boot")
	m.wantUnbootable()
	if lifecycle.Holds(m.status(), providers.Provisioned) || !lifecycle.Holds(m.status(), providers.NeedsIntervention) {
		t.Fatalf("after the failure the machine is %v", m.status())
	}
}

func TestAMachineThatNeverNetboots(t *testing.T) {
	r := newRack(t, func(r *rack) {
		settings := &datacenter.Config{NetbootTimeout: 15 * time.Second}
		r.Config.Providers["datacenter"] = server.ProviderConfig{Datacenter: settings}
	})
	m := r.add(lab.Spec{ID: "m", Disks: 1, Unplugged: true})
	r.Fails(m.run(netboot, repave(lab.ImageID)), "did not netboot", "no boot edge heard from it", m.MAC.String())
	if _, all := m.untouched(0); !all {
		t.Fatal("the disk changed")
	}
}

// With the executor dead nothing cuts the power, so this shows that the installer stops by itself.
func TestCancelStopsTheInstaller(t *testing.T) {
	r := newRack(t)
	m := r.add(lab.Spec{ID: "m", Disks: 1})
	run := m.run(repave(lab.ImageID))
	r.AwaitLog(run, firstProgress)
	r.executor.Crash()
	harness.Must(r.Runs.CancelRun(r.Ctx, &v1.CancelRunRequest{RunId: run.GetRunId()}))(t)
	canceled := time.Now()
	m.awaitConsole("metalrun: stopped")

	r.executor.Relaunch()
	r.Until("the next executor has cut the power", func() bool { return !m.IsOn() })
	lastWrite := harness.Must(os.Stat(m.DiskPath(0)))(t).ModTime().Sub(canceled)
	t.Logf("the last write came %s after the cancel", lastWrite)
	if lastWrite > time.Second {
		t.Error("that is more than a second")
	}
	m.wantUnbootable()
}
