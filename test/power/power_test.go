package power_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/bmcfault"
	"github.com/metalrun/metalrun/test/board"
	"github.com/metalrun/metalrun/test/diskimage"
	"github.com/metalrun/metalrun/test/harness"
)

func TestThePowerCommands(t *testing.T) {
	r := newRack(t)
	r.Config.ProbeInterval = time.Second
	r.Executor().Ready()
	for _, protocol := range protocols {
		s := r.add(protocol)
		s.record.Spec.SshEndpoint = harness.FreeAddr(t)
		r.RegisterMachine(s.record)
		list := func() string { return r.cli(0, "machine list --filter machine_id=%s", s.id) }
		harness.Contains(t, r.cli(0, "power status %s", s.id), " on")
		r.Until("its silence is an alarm", func() bool { return strings.Contains(list(), "SSHUnreachable") })

		r.cli(0, "power off %s --request-id once", s.id)
		r.wantHistory(s, board.Pressed, board.ShutDown)
		harness.Contains(t, r.cli(0, "power status %s", s.id), "off (by request)")
		harness.Contains(t, r.cli(0, "machine list --filter power_state=OFF"), s.id, "FACTORY_READY", "off (by request)")
		row := list()
		if strings.Contains(row, "Unreachable") ||
			strings.Contains(r.cli(0, "machine list --filter power_state=on"), s.id) {
			t.Errorf("a machine that was switched off is an alarm, or counts as on:\n%s", row)
		}

		r.cli(0, "power on %s", s.id)
		r.cli(0, "power on %s", s.id)
		r.cli(0, "power off %s --request-id once", s.id)
		r.wantHistory(s, board.Start)
		r.cli(0, "power cycle %s --force --no-drain", s.id)
		r.wantHistory(s, board.Cut, board.Start)

		// This time nobody asked for it.
		s.PowerOff()
		r.Until("a probe has seen it off", func() bool { return r.status(s).GetPowerState() == v1.MachineStatus_OFF })
		harness.Contains(t, list(), "SSHUnreachable")
		harness.Contains(t, r.cli(0, "run list --filter machine_id=%s", s.id), "POWER_OFF", "POWER_ON", "POWER_CYCLE")
	}
}

func TestATenantReadsItsPowerThroughTheSitesCredential(t *testing.T) {
	r := newRack(t)
	s := r.add("redfish")
	s.record.Spec.CustomerId = "acme"
	r.RegisterMachine(s.record)
	guest := &v1.Token{Name: "guest", Role: "viewer", CustomerId: "acme"}
	token := harness.Must(r.Tokens.CreateToken(r.Ctx, &v1.CreateTokenRequest{Token: guest}))(t)
	tenant := harness.Must(client.Dial("http://"+r.APIAddr, token.GetSecret()))(t)
	defer tenant.Close()
	power := harness.Must(tenant.Power.GetPower(r.Ctx, &v1.GetPowerRequest{MachineId: s.id}))(t)
	if power.GetState() != v1.MachineStatus_ON {
		t.Fatalf("got %v", power)
	}
}

func TestInspectingByTheCommand(t *testing.T) {
	r := newRack(t)
	r.Executor().Ready()
	redfish, ipmi := r.add("redfish"), r.add("ipmi")
	harness.Contains(t, r.cli(0, "machine inspect %s", redfish.id), "QEMU", redfish.MAC)
	harness.Contains(t, r.cli(1, "machine inspect %s", ipmi.id), `needs the mode "installer"`)
	harness.Contains(t, r.cli(0, "machine inspect %s --mode installer --dry-run", ipmi.id), "drain", "inspect", "power-cycle")
	r.wantHistory(redfish)
	status := r.status(redfish)
	if status.GetPhase() != v1.MachineStatus_FACTORY_READY || len(status.GetHardware().GetNics()) != 1 {
		t.Fatalf("after an inspection the status is %v", status)
	}
}

func TestPowerRunsDrainUnlessToldNotTo(t *testing.T) {
	r := newRack(t)
	r.Executor().Ready()
	r.Register(`{"machine_id": "node", "spec": {"provider": "fake", "target_cluster_ref": "c"}}`)
	r.cli(0, "repave node --yes")
	for _, c := range []struct {
		command string
		want    v1.MachineStatus_Phase
		drained bool
	}{
		{"off node", v1.MachineStatus_READY, true},
		{"on node", v1.MachineStatus_IN_SERVICE, false},
		{"cycle node", v1.MachineStatus_IN_SERVICE, false},
		{"off node --no-drain", v1.MachineStatus_READY, false},
	} {
		r.cli(0, "power %s", c.command)
		status := r.status(server{id: "node"})
		if status.GetEffectiveState() != c.want || lifecycle.Holds(status, providers.Drained) != c.drained {
			t.Fatalf("after power %s the status is %v", c.command, status)
		}
	}
}

func TestARolloutSwitchesAllItsMachinesOffAndOn(t *testing.T) {
	r := newRack(t)
	r.Executor().Ready()
	servers := []server{r.add("redfish"), r.add("ipmi"), r.add("redfish")}
	r.cli(0, "rollout start power-off --filter machine_id=* --force --follow")
	r.cli(0, "rollout start power-on --filter machine_id=* --follow")
	for _, s := range servers {
		r.wantHistory(s, board.Cut, board.Start)
	}
}

func TestARetryDoesNotCutThePowerAgain(t *testing.T) {
	r := newRack(t)
	r.Executor().Ready()
	s := r.add("redfish")
	s.record.Spec.SshEndpoint = harness.FreeAddr(t)
	r.RegisterMachine(s.record)
	step := r.Fails(r.Start(s.id, r.Plan(`{"name": "reboot", "timeout_seconds": 6, "reboot": {"force": true}}`)), "timed out")
	if step.GetRetryCount() != 2 {
		t.Errorf("it was retried %d times", step.GetRetryCount())
	}
	r.wantHistory(s, board.Cut, board.Start+"Hdd")
}

func TestAStepThatFailsRestoresThePowerAndSaysSo(t *testing.T) {
	r := newRack(t)
	r.Executor().Ready()
	plan := r.Plan(`{"name": "reboot", "timeout_seconds": 8, "max_retries": 0, "reboot": {"force": true}}`)
	for _, protocol := range protocols {
		s := r.add(protocol)
		s.Inflict(bmcfault.Set{SilentAfterPowerChange: 12 * time.Second})
		r.Fails(r.Start(s.id, plan), "timed out after 8s", "its power has been restored")
		r.wantHistory(s, board.Cut, board.Start)
	}
}

func TestACancelDuringAShutdownDoesNotLeaveTheMachineOff(t *testing.T) {
	r := newRack(t)
	r.Config.ShutdownTimeout = time.Minute
	r.Executor().Ready()
	s := r.add("redfish")
	s.ShutsDownIn(7 * time.Second)
	run := r.Start(s.id, r.Plan(reboot))
	r.Until("the OS has been asked", func() bool { return s.Has(board.Pressed) })
	harness.Must(r.Runs.CancelRun(r.Ctx, &v1.CancelRunRequest{RunId: run.GetRunId()}))(t)
	r.Until("it has been started again", func() bool { return s.Has(board.Start) })
	r.wantHistory(s, board.Pressed, board.ShutDown, board.Start)
}

func TestAMachineThatNeverNetbootsIsLeftOn(t *testing.T) {
	r := newRack(t)
	r.Executor().Ready()
	config := r.EdgeConfig()
	config.FilesDir = r.Dir + "/files"
	for _, name := range boot.FilesToInstall(nil, false) {
		r.File("files/"+name, "never fetched")
	}
	r.Edge(config).Ready()
	file := diskimage.New(t, "uefi")
	r.File("files/os", string(file))
	image := &v1.Image{ImageId: "os", Url: "/files/os", Sha256: diskimage.SHA256(file)}
	harness.Must(r.Images.PutImage(r.Ctx, &v1.PutImageRequest{Image: image}))(t)
	s := r.add("redfish")
	s.Inflict(bmcfault.Set{RefusesOverrideWhileOn: true})
	repave := `{"name": "repave", "timeout_seconds": 10, "max_retries": 0, "repave": {"image": "os"}}`
	r.Fails(r.Start(s.id, r.Plan(netboot, repave)), "did not netboot")
	r.wantHistory(s, board.Pressed, board.ShutDown, board.Start+"Pxe")
}

func TestAWrongPasswordEndsARunAtOnce(t *testing.T) {
	r := newRack(t)
	r.Config.BMCPatience = time.Hour
	r.Executor().Ready()
	wrong := &v1.Credential{CredentialId: "rack", Username: board.Username, Password: "wrong"}
	harness.Must(r.Credentials.PutCredential(r.Ctx, &v1.PutCredentialRequest{Credential: wrong}))(t)
	for _, protocol := range protocols {
		s := r.add(protocol)
		r.Fails(r.Start(s.id, r.Plan(reboot)), "refused the login", "nothing was changed")
		harness.Contains(t, r.cli(1, "power status %s", s.id), "check credential rack")
		r.wantHistory(s)
	}
}

func TestASlowBMCIsReachable(t *testing.T) {
	r := newRack(t)
	slow := map[string]server{"redfish": r.add("redfish"), "ipmi": r.add("ipmi")}
	for _, s := range slow {
		s.Inflict(bmcfault.Set{RepliesAfter: 4200 * time.Millisecond})
	}
	r.Executor().Ready()
	for protocol, s := range slow {
		r.Until("it has been probed", func() bool { return lifecycle.Condition(r.status(s), providers.BMCReachable) != nil })
		status := r.status(s)
		if !lifecycle.Holds(status, providers.BMCReachable) || status.GetPowerState() != v1.MachineStatus_ON {
			t.Errorf("over %s the status is %v", protocol, status)
		}
	}
}

func TestTheAddressesThatPeopleHave(t *testing.T) {
	r := newRack(t)
	s := r.add("redfish")
	hostPort := strings.TrimPrefix(s.record.GetSpec().GetBmcEndpoint(), "redfish://")
	use := func(format string) {
		s.record.Spec.BmcEndpoint = fmt.Sprintf(format, hostPort)
		s.record.Etag = ""
		r.RegisterMachine(s.record)
	}
	for _, format := range []string{
		"redfish+https://%s/redfish/v1/Systems/1",
		"idrac-redfish://%s/redfish/v1/Systems/",
		"ilo5-virtualmedia://%s",
	} {
		use(format)
		harness.Contains(t, r.cli(0, "power status %s", s.id), " on")
	}
	request := &v1.StartRunRequest{MachineId: s.id, Type: "REBOOT", PlanId: r.Plan(netboot), ValidateOnly: true}
	run := harness.Must(r.StartRun(r.Ctx, request))(t)
	harness.Contains(t, strings.Join(run.GetWarnings(), ""), "virtual media needs a media_url")
	use("%s/redfish/v1/Systems/1/EthernetInterfaces")
	harness.Contains(t, r.cli(1, "power status %s", s.id), "not a system")
}

func TestAnUnreachableBMCIsMarkedInTheList(t *testing.T) {
	r := newRack(t)
	r.Executor().Ready()
	r.Register(`{"machine_id": "dead", "spec": {"bmc_endpoint": %q, "bmc_credential_ref": "rack"}}`, harness.FreeAddr(t))
	r.Until("the list marks it", func() bool {
		return strings.Contains(r.cli(0, "machine list"), "BMCUnreachable:NoAnswer")
	})
	harness.Contains(t, r.cli(1, "power status dead"), "BMC of dead", "check spec.bmc_endpoint")
}
