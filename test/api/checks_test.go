package api_test

import (
	"cmp"
	"fmt"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc/codes"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/lab/bmc"
	"github.com/metalrun/metalrun/test/harness"
)

// storeNamedThings stores one of each thing that a real machine can name.
func (e *env) storeNamedThings() {
	e.rest(200, "POST", "/v1/images", `{"image_id": "debian-12", "url": "/files/d", "sha256_url": "/files/SUMS"}`)
	e.rest(200, "POST", "/v1/credentials", `{"credential_id": "rack-7", "username": "admin", "password": "right"}`)
	e.rest(200, "POST", "/v1/clusters", fmt.Sprintf(`{"cluster_id": "production", "kubeconfig": %q}`, kubeconfig("t")))
}

func (e *env) registerReal(bmcEndpoint string) {
	e.register(fmt.Sprintf(`{"machine_id": "m", "spec": {"provider": "datacenter", "bmc_endpoint": %q, `+
		`"bmc_credential_ref": "rack-7",
		"ssh_endpoint": "127.0.0.1:1", "mac_addresses": ["020000000001"], "image": "debian-12"}}`, bmcEndpoint))
}

func TestAMistypedNameIsRefusedWithTheNearestOne(t *testing.T) {
	e := newEnv(t)
	e.storeNamedThings()
	const run = `{"request_id": "r", "machine_id": "m", "type": "REPAVE"`
	const rollout = `{"request_id": "r", "filter": "machine_id=m", "type": "REPAVE"`
	for spec, nearest := range map[string]string{
		`"image": "debain-12"`:              "debian-12",
		`"target_cluster_ref": "prodution"`: "production",
		`"bmc_credential_ref": "rack7"`:     "rack-7",
		`"ssh_credential_ref": "Rack-7"`:    "rack-7",
		`"ssh_jump_hosts": [{"endpoint": "127.0.0.1", "credential_ref": "rakc-7"}]`: "rack-7",
		`"provider": "datacentre"`: "datacenter",
	} {
		e.registerReal("127.0.0.1:1")
		e.rest(200, "POST", "/v1/runs", run+`, "validate_only": true}`)
		e.rest(200, "PATCH", "/v1/machines/m", `{"spec": {`+spec+`}}`)
		for _, call := range []struct{ route, body string }{
			{"runs", run},
			{"runs", run + `, "validate_only": true`},
			{"rollouts", rollout},
			{"rollouts:preview", rollout},
		} {
			wantText(t, e.rest(400, "POST", "/v1/"+call.route, call.body+"}"), `did you mean \"`+nearest)
		}
	}

	// A run that does not need a thing does not miss it, and the fake provider takes any name.
	e.registerReal("127.0.0.1:1")
	e.rest(200, "PATCH", "/v1/machines/m", `{"spec": {"image": "absent", "bmc_credential_ref": "absent"}}`)
	for _, runType := range []string{"UPGRADE", "RMA"} {
		e.rest(200, "POST", "/v1/runs", `{"request_id": "r", "machine_id": "m", "validate_only": true, "type": "`+runType+`"}`)
	}
	e.rest(200, "PATCH", "/v1/machines/m", `{"spec": {"provider": "fake", "target_cluster_ref": "absent"}}`)
	e.start("m", "REPAVE", "")
}

func TestWhatARolloutNamesCannotBeDeleted(t *testing.T) {
	e := newEnv(t)
	e.storeNamedThings()
	e.fleet(1, "0s")
	e.createPlan("aimed", `{"name": "s", "drain": {"cluster_ref": "production"}}`)
	const request = `{"request_id": "r", "filter": "labels.pool=a", "type": "REPAVE", "plan_id": "aimed", "image": "debian-12"}`
	id := parse[*v1.Rollout](t, e.rest(200, "POST", "/v1/rollouts", request)).GetRolloutId()
	e.rest(200, "POST", "/v1/rollouts/"+id+":pause", "{}")
	wantText(t, e.rest(400, "DELETE", "/v1/images/debian-12?force=true", ""), id)
	wantText(t, e.rest(400, "DELETE", "/v1/clusters/production?force=true", ""), id)
	e.rest(200, "POST", "/v1/rollouts/"+id+":cancel", "{}")
	e.rest(200, "DELETE", "/v1/images/debian-12", "")
}

// watchedPower is on, and notes being switched.
type watchedPower struct{ switched atomic.Bool }

func (p *watchedPower) IsOn() bool     { return !p.switched.Load() }
func (p *watchedPower) PowerOn() error { return nil }
func (p *watchedPower) PowerOff()      { p.switched.Store(true) }

func (e *env) reportEdge(files ...string) {
	report := &v1.ReportEdgeRequest{EdgeId: "edge", BootFiles: files, Position: &v1.BootPosition{}}
	must(v1.NewReplicationServiceClient(e.conn).ReportEdge(withToken(e.ctx, edgeToken), report))(e)
}

func TestARunChecksBeforeItsDrain(t *testing.T) {
	t.Parallel()
	kernel, initrd := boot.InstallerFiles("amd64")
	for name, c := range map[string]struct {
		runType, spec, bmcPassword, bmcMAC string
		edgeFiles                          []string
		want                               string
	}{
		"a dead BMC":            {runType: "REBOOT", spec: `"bmc_endpoint": "127.0.0.1:1"`, want: "connection refused"},
		"a wrong password":      {runType: "REBOOT", bmcPassword: "other", want: "refused the login"},
		"another serial":        {runType: "REPAVE", spec: `"serial": "SN-2"`, want: "serial number SN-1"},
		"another machine's BMC": {runType: "RMA", bmcMAC: "02:00:00:00:00:02", want: "which is another machine's"},
		"no edge":               {runType: "REPAVE", want: "no boot edge is live"},
		"no installer":          {runType: "REPAVE", edgeFiles: []string{kernel}, want: initrd},
		"no SSH":                {runType: "UPGRADE", want: "SSH"},
	} {
		t.Run(name, func(t *testing.T) {
			e := newEnv(t)
			power := &watchedPower{}
			controller := &bmc.BMC{
				Power:    power,
				Username: "admin",
				Password: cmp.Or(c.bmcPassword, "right"),
				Serial:   "SN-1",
				MAC:      cmp.Or(c.bmcMAC, "02:00:00:00:00:01"),
			}
			listening := must(controller.Listen("127.0.0.1:0"))(t)
			defer listening.Close()
			e.storeNamedThings()
			e.registerReal(listening.Addr)
			e.register(`{"machine_id": "other", "spec": {"mac_addresses": ["020000000002"]}}`)
			if c.spec != "" {
				e.rest(200, "PATCH", "/v1/machines/m", `{"spec": {`+c.spec+`}}`)
			}
			e.startExecutor()
			if c.edgeFiles != nil {
				e.reportEdge(c.edgeFiles...)
			}
			run := e.start("m", c.runType, "")
			event := e.await("run_id=" + run.GetRunId() + " AND (type=run.failed OR type=run.step_succeeded)")
			first := event.GetRun().GetSteps()[0]
			wantText(t, first.GetMessage(), c.want, "nothing was changed")
			wantEqual(t, power.switched.Load(), false)
		})
	}
}

func TestAnRMAWorksWithADeadBMC(t *testing.T) {
	e := newEnv(t)
	e.storeNamedThings()
	e.registerReal(harness.FreeAddr(t))
	e.startExecutor()
	run := e.finish(e.start("m", "RMA", ""), v1.Run_SUCCEEDED)
	wantText(t, run.GetSteps()[1].GetMessage(), "not powered off")
}

func TestAMachineThatWasBackInUseIsNotResumed(t *testing.T) {
	e := newEnv(t)
	e.startExecutor()
	e.register(`{"machine_id": "m", "labels": {"fake/fail-step": "repave-os"}, "spec": {"target_cluster_ref": "c"}}`)
	e.createPlan("once", `{"name": "drain", "drain": {}}, {"name": "repave-os", "max_retries": 0, "repave": {}}`)
	failed := e.finish(e.start("m", "REPAVE", "once"), v1.Run_FAILED)
	resume := `{"request_id": "again", "machine_id": "m", "validate_only": true, "resume_run_id": "` + failed.GetRunId() + `"}`
	e.setPhase(200, "m", "MAINTENANCE")
	e.rest(200, "POST", "/v1/runs", resume)

	ready := parse[*v1.Machine](t, e.setPhase(200, "m", "READY")).GetStatus()
	if ready.GetEffectiveState() != v1.MachineStatus_READY || !lifecycle.Down(ready) {
		t.Errorf("a cordoned machine is %v", ready)
	}
	e.setPhase(200, "m", "MAINTENANCE")
	wantText(t, e.rest(400, "POST", "/v1/runs", resume), "has left MAINTENANCE")
}

func TestARevokedCallersConsoleTokenOpensNowhere(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "m"}`)
	token := e.newToken("operator", "")
	console := e.as(token.GetSecret()).consoleToken("m")
	must(v1.NewTokenServiceClient(e.conn).RevokeToken(e.ctx, &v1.RevokeTokenRequest{TokenId: token.GetTokenId()}))(t)
	wantCode(t, errOf(e.replica().attach(console)), codes.Unauthenticated, "revoked")
}
