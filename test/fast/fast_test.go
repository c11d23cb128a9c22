package fast_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/test/board"
	"github.com/metalrun/metalrun/test/harness"
	"github.com/metalrun/metalrun/test/launchstub"
)

func TestAFastRepaveThroughKills(t *testing.T) {
	r := newRig(t, time.Minute)
	r.OK(r.stub.Hold())
	run := r.repave()
	r.Until("the launcher is loading", func() bool { return r.stub.Argument("metalrun.token") != "" })
	r.executor.Crash()
	r.OK(r.stub.Release())
	r.executor.Relaunch()
	r.awaitKexec()
	r.executor.Crash()

	// Until an executor has recorded the new OS, its host key could be lost.
	g := r.startInstaller(nil)
	r.AwaitEvent("type=boot.installer_finished")
	select {
	case err := <-g.ended:
		t.Fatalf("the installer did not wait for its step to end: %v", err)
	case <-time.After(time.Second):
	}
	r.executor.Relaunch()
	g.wantEnd("kexec")

	log := r.LogText(r.Succeeds(run), "")
	harness.Contains(t, log, "skipped: a fast repave", "the installer was started by kexec", "so its boot loader is untried")
	if history, override := r.board.History(), r.board.TakeOverride(); len(history) > 0 || override != "" || r.stub.Starts() != 1 {
		t.Errorf("the BMC did %v and has the override %q, and the OS was stopped %d times", history, override, r.stub.Starts())
	}
	if strings.Contains(log+r.executor.WholeLog()+r.edge.WholeLog(), r.stub.Argument("metalrun.token")) {
		t.Error("a log has the token")
	}
}

func TestAnInstallerThatComesAfterTheFallbackIsRefused(t *testing.T) {
	r := newRig(t, time.Second)
	run := r.repave()
	r.AwaitLog(run, "falling back to the BMC: the machine went silent")
	r.Until("the BMC has netbooted it", func() bool { return r.board.Has(board.Start + "Pxe") })
	r.startInstaller(nil).wantEnd("reboot")
	if !r.diskIsUntouched() {
		t.Error("it wrote the disk")
	}
	_, script := r.edge.Get("/boot/v1/bootscript?mac=" + launchstub.MAC)
	harness.Contains(t, script, "metalrun.token=")
}

func TestAnInstallerThatHasStartedOutlastsTheWait(t *testing.T) {
	r := newRig(t, 5*time.Second)
	run := r.repave()
	r.awaitKexec()
	r.startInstaller(func() error {
		time.Sleep(6 * time.Second)
		return errors.New("it boots by LILO")
	}).wantEnd("")
	r.AwaitLog(run, "falling back to the BMC: it boots by LILO")
	r.Until("the BMC has booted the disk", func() bool { return r.board.Has(board.Start + "Hdd") })
	if r.board.Has(board.Start + "Pxe") {
		t.Error("it was netbooted as well")
	}
}

func TestACancelStopsTheSecondKexec(t *testing.T) {
	r := newRig(t, time.Minute)
	run := r.repave()
	r.awaitKexec()
	r.executor.Crash()
	g := r.startInstaller(nil)
	r.AwaitEvent("type=boot.installer_finished")
	r.cancel(run)
	g.wantEnd("")
	r.executor.Relaunch()
	r.Until("the power is cut", func() bool { return !r.board.IsOn() })
}

func TestAContestedSSHEndpointRefusesOnlyAFastRepave(t *testing.T) {
	r := newRig(t, time.Minute)
	r.Register(`{"machine_id": "twin", "spec": {"ssh_endpoint": %q}}`, r.host.Addr)
	req := &v1.StartRunRequest{MachineId: "m", Type: "REPAVE", PlanId: r.Plan(`{"name": "repave", "repave": {}}`), ValidateOnly: true}
	harness.Must(r.StartRun(r.Ctx, req))(t)
	req.Fast = true
	_, err := r.StartRun(r.Ctx, req)
	harness.Contains(t, fmt.Sprint(err), "twin")
}

func TestWithNoBMC(t *testing.T) {
	r := newRig(t, time.Minute)
	r.removeBMC()
	ask := exec.Command(harness.Program(t, "metalrun"), "repave", "m", "--fast")
	ask.Env = append(os.Environ(), "METALRUN_URL=http://"+r.APIAddr, "METALRUN_TOKEN="+harness.Token)
	question, _ := ask.CombinedOutput()
	harness.Contains(t, string(question), lifecycle.NoWayBack, "no way back if this fails.\nGo on?", "nothing was started")

	// A cancel before the first write leads back to the old OS.
	run := r.repave()
	r.awaitKexec()
	r.cancel(run)
	r.startInstaller(nil).wantEnd("reboot")
	if !r.diskIsUntouched() || !slices.Contains(run.GetWarnings(), lifecycle.NoWayBack) {
		t.Fatalf("the disk was written, or the warnings are only %q", run.GetWarnings())
	}

	r.OK(r.stub.Refuse("kexec is forbidden"))
	step := r.Fails(r.repave(), "has no BMC", "kexec is forbidden", "nothing was changed")
	if step.GetName() != "drain" {
		t.Errorf("it got as far as %s", step.GetName())
	}
}

func TestWithNoBMCAndNoOSTheInstallerWaitsForAnotherRun(t *testing.T) {
	r := newRig(t, time.Minute)
	r.removeBMC()
	first := r.repave()
	r.awaitKexec()
	written := make(chan struct{})
	g := r.startInstaller(func() error {
		written <- struct{}{}
		<-written
		return errors.New("it boots by LILO")
	})
	<-written
	r.cancel(first)
	// From here on nothing takes a login, as in the installer.
	harness.Must(r.Pins.AcceptPin(r.Ctx, &v1.AcceptPinRequest{Peer: providers.SSHPeer("m"), Identity: otherKey}))(t)
	written <- struct{}{}

	second := r.repave()
	<-written
	written <- struct{}{}
	g.wantEnd("reboot")
	harness.Contains(t, r.LogText(r.Succeeds(second), ""), "the old OS is gone", "started through the firmware: it boots by LILO")
	if !bytes.Contains(harness.Must(os.ReadFile(r.disk))(t), []byte(`addresses: ["`+launchstub.Address+`"]`)) {
		t.Error("the new OS does not have the old one's address")
	}
}

const otherKey = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIOMqqnkVzrm0SdG6UOoqKLsabgH5C9okWi0dh2l9GKJl"
