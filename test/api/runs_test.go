package api_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/providers"
)

func states(run *v1.Run) string {
	describe := func(s *v1.StepStatus) string { return fmt.Sprint(s.GetState(), "/", s.GetRetryCount()) }
	return strings.Join(each(run.GetSteps(), describe), " ")
}

func TestTheSamplePlanRunsAsWritten(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "m"}`)
	e.rest(200, "POST", "/v1/plans", samplePlan)
	const request = `{"request_id": "req-456", "machine_id": "m", "type": "repave", "plan_id": "plan-repave-ubuntu-2204-v1"}`
	run := parse[*v1.Run](t, e.rest(200, "POST", "/v1/runs", request))
	wantEqual(t, run.GetPhase(), v1.Run_PENDING)
	wantEqual(t, run.GetType(), "REPAVE")
	during := e.machine("m").GetStatus()
	wantEqual(t, []string{during.GetPhase().String(), during.GetEffectiveState().String(), during.GetActiveRunId()},
		[]string{"PROVISIONING", "PROVISIONING", run.GetRunId()})

	e.startExecutor()
	run = e.finish(run, v1.Run_SUCCEEDED)
	wantEqual(t, states(run), strings.TrimSpace(strings.Repeat("SUCCEEDED/0 ", 5)))
	wantEqual(t, parse[*v1.Run](t, e.rest(200, "GET", "/v1/runs/"+run.GetRunId(), "")), run)
	after := e.machine("m").GetStatus()
	wantEqual(t, after.GetPhase(), v1.MachineStatus_IN_SERVICE)
	wantEqual(t, after.GetOs().GetImageId(), "ubuntu-22.04")
	if !lifecycle.Holds(after, providers.Provisioned) || after.GetActiveRunId() != "" {
		t.Fatalf("status is %v", after)
	}
}

func TestDefaultPlansAndThePhaseAfterSuccess(t *testing.T) {
	e := newEnv(t)
	e.startExecutor()
	for i, c := range []struct{ runType, cluster, from, want string }{
		{"REPAVE", "", "", "READY"},
		{"REPAVE", "c", "MAINTENANCE", "IN_SERVICE"},
		{"RMA", "c", "", "RMA"},
		{"REBOOT", "", "", "READY"},
		{"REBOOT", "c", "READY", "IN_SERVICE"},
		{"REBOOT", "c", "MAINTENANCE", "MAINTENANCE"},
		{"UPGRADE", "", "MAINTENANCE", "MAINTENANCE"},
		{"UPGRADE", "c", "", "IN_SERVICE"},
		{"net_reconfig", "", "MAINTENANCE", "MAINTENANCE"},
	} {
		id := e.register(fmt.Sprintf(`{"machine_id": "m-%d", "spec": {"target_cluster_ref": %q}}`, i, c.cluster)).GetMachineId()
		if c.from != "" {
			e.rest(200, "POST", "/v1/machines/"+id+":setPhase", fmt.Sprintf(`{"phase": %q}`, c.from))
		}
		run := e.finish(e.start(id, c.runType, ""), v1.Run_SUCCEEDED)
		got := e.machine(id).GetStatus()
		if got.GetPhase().String() != c.want || got.GetEffectiveState().String() != c.want {
			t.Errorf("%+v left the machine %v", c, got)
		}
		skipped := strings.HasPrefix(run.GetSteps()[0].GetMessage(), "skipped")
		if skipped != (c.cluster == "") {
			t.Errorf("%+v began with %v", c, run.GetSteps()[0])
		}
	}
}

func TestTheConfigReplacesADefaultPlan(t *testing.T) {
	e := newEnv(t, func(c *server.Config) { c.DefaultPlans = map[string]string{"reboot": "ours"} })
	e.register(`{"machine_id": "m"}`)
	e.createPlan("ours", `{"name": "a", "reboot": {}}`)
	wantEqual(t, e.start("m", "REBOOT", "").GetPlanId(), "ours")
}

func TestStartRunRefusals(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "m"}`)
	e.register(`{"machine_id": "elsewhere", "labels": {"provider": "dc-1"}}`)
	e.register(`{"machine_id": "bare", "labels": {"provider": "fake"}, "spec": {"provider": "datacenter"}}`)
	e.register(`{"machine_id": "no-image", "spec": {"provider": "datacenter", "bmc_endpoint": "127.0.0.1:1", ` +
		`"bmc_credential_ref": "c", "mac_addresses": ["52:54:00:00:00:01"]}}`)
	e.createPlan("ssh", `{"name": "hello", "ssh": {"command": "true"}}`)
	start := func(machine, runType, plan, key string) error {
		return errOf(e.runs.StartRun(e.ctx, &v1.StartRunRequest{MachineId: machine, Type: runType, PlanId: plan, RequestId: key}))
	}
	wantCode(t, start("absent", "REBOOT", "", "k"), codes.NotFound, "absent")
	wantCode(t, start("m", "REBOOT", "absent", "k"), codes.NotFound, "plan", "absent")
	wantCode(t, start("elsewhere", "REBOOT", "", "k"), codes.FailedPrecondition, "dc-1")
	wantCode(t, start("bare", "REBOOT", "", "k"), codes.FailedPrecondition, "Power")
	wantCode(t, start("bare", "REPAVE", "", "k"), codes.FailedPrecondition, "Netboot")
	wantCode(t, start("bare", "UPGRADE", "ssh", "k"), codes.FailedPrecondition, "RemoteExec", "hello")
	wantCode(t, start("no-image", "REPAVE", "", "k"), codes.FailedPrecondition, "no image")
	wantEqual(t, e.machine("bare").GetStatus().GetPhase(), v1.MachineStatus_FACTORY_READY)

	request := &v1.StartRunRequest{MachineId: "m", Type: "REBOOT", RequestId: "k"}
	run := must(e.runs.StartRun(e.ctx, request))(t)
	wantCode(t, start("m", "REBOOT", "", "other"), codes.FailedPrecondition, run.GetRunId())
	wantCode(t, start("m", "RMA", "", "k"), codes.AlreadyExists, run.GetRunId())
	wantCode(t, start("m", "REBOOT", "ssh", "k"), codes.AlreadyExists, run.GetRunId())
	wantEqual(t, must(e.runs.StartRun(e.ctx, request))(t), run)
	canceled := e.cancel(run)
	e.start("m", "RMA", "")
	wantEqual(t, must(e.runs.StartRun(e.ctx, request))(t), canceled)
}

func TestRetriesFailureAndResume(t *testing.T) {
	e := newEnv(t)
	e.startExecutor()
	e.createPlan("unset", `{"name": "a", "reboot": {}}, {"name": "b", "ssh": {"command": "true"}}, {"name": "c", "reboot": {}}`)
	e.createPlan("zero", `{"name": "b", "max_retries": 0, "reboot": {}}`)
	e.register(`{"machine_id": "m", "labels": {"fake/fail-step": "b"}}`)
	zero := e.finish(e.start("m", "REBOOT", "zero"), v1.Run_FAILED)
	wantEqual(t, states(zero), "FAILED/0")
	e.rest(200, "POST", "/v1/machines/m:setPhase", `{"phase": "READY"}`)

	failed := e.finish(e.start("m", "REBOOT", "unset"), v1.Run_FAILED)
	wantEqual(t, states(failed), "SUCCEEDED/0 FAILED/2 WAITING/0")
	wantText(t, failed.GetSteps()[1].GetMessage(), "fake/fail-step")
	_, log := e.logs(failed, "")
	wantText(t, log, "attempt 1 failed", "attempt 3 failed")
	got := e.machine("m").GetStatus()
	if got.GetPhase() != v1.MachineStatus_MAINTENANCE || !lifecycle.Holds(got, providers.NeedsIntervention) {
		t.Fatalf("after a failure the machine is %v", got)
	}

	e.register(`{"machine_id": "m"}`)
	resume := func(run *v1.Run, key string) (*v1.Run, error) {
		return e.runs.StartRun(e.ctx, &v1.StartRunRequest{MachineId: "m", RequestId: key, ResumeRunId: run.GetRunId()})
	}
	wantCode(t, errOf(resume(zero, "old")), codes.FailedPrecondition, failed.GetRunId())
	resumed := e.finish(must(resume(failed, "again"))(t), v1.Run_SUCCEEDED)
	wantText(t, resumed.GetSteps()[0].GetMessage(), "skipped", failed.GetRunId())
	chunks, _ := e.logs(resumed, "")
	wantEqual(t, slices.Compact(each(chunks, (*v1.LogChunk).GetStep)), []string{"b", "c"})
	// It returns to where the machine was before the run that failed.
	got = e.machine("m").GetStatus()
	if got.GetPhase() != v1.MachineStatus_READY || lifecycle.Holds(got, providers.NeedsIntervention) {
		t.Fatalf("after a success the machine is %v", got)
	}
	wantEqual(t, must(resume(failed, "again"))(t), resumed)
	wantCode(t, errOf(resume(resumed, "more")), codes.FailedPrecondition, "SUCCEEDED")
}

func TestAStepTimesOut(t *testing.T) {
	e := newEnv(t, func(c *server.Config) { c.StepTimeouts = map[string]time.Duration{"ssh": 50 * time.Millisecond} })
	e.startExecutor()
	e.register(`{"machine_id": "m", "labels": {"fake/step-delay": "1h"}}`)
	e.createPlan("own", `{"name": "a", "timeout_seconds": 1, "max_retries": 0, "ssh": {"command": "true"}}`)
	e.createPlan("default", `{"name": "a", "max_retries": 1, "ssh": {"command": "true"}}`)
	own := e.finish(e.start("m", "UPGRADE", "own"), v1.Run_FAILED)
	wantText(t, own.GetSteps()[0].GetMessage(), "timed out after 1s")
	run := e.finish(e.start("m", "UPGRADE", "default"), v1.Run_FAILED)
	wantEqual(t, states(run), "FAILED/1")
	wantText(t, run.GetSteps()[0].GetMessage(), "timed out after 50ms")
}

func TestCancel(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "m", "labels": {"fake/step-delay": "1h"}}`)
	wantEqual(t, states(e.cancel(e.start("m", "RMA", ""))), "WAITING/0 WAITING/0")

	e.startExecutor()
	run := e.start("m", "RMA", "")
	e.await("type=run.step_started run_id=" + run.GetRunId())
	canceled := parse[*v1.Run](t, e.rest(200, "POST", "/v1/runs/"+run.GetRunId()+":cancel", ""))
	wantEqual(t, canceled.GetPhase(), v1.Run_CANCELED)
	wantEqual(t, states(canceled), "FAILED/0 WAITING/0")
	wantText(t, canceled.GetSteps()[0].GetMessage(), "cancelled")
	wantEqual(t, e.cancel(run), canceled)
	got := e.machine("m").GetStatus()
	if got.GetPhase() != v1.MachineStatus_MAINTENANCE || lifecycle.Holds(got, providers.NeedsIntervention) {
		t.Fatalf("after a cancel the machine is %v", got)
	}

	// The next run starts only once the hour-long step has stopped.
	e.register(`{"machine_id": "m"}`)
	next := e.finish(e.start("m", "REPAVE", ""), v1.Run_SUCCEEDED)
	err := errOf(e.runs.CancelRun(e.ctx, &v1.CancelRunRequest{RunId: next.GetRunId()}))
	wantCode(t, err, codes.FailedPrecondition, "SUCCEEDED")
	e.rest(404, "POST", "/v1/runs/absent:cancel", "{}")
}

func TestARunKeepsTheSpecThatItStartedWith(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "m", "spec": {"image": "first"}}`)
	run := e.start("m", "REPAVE", "")
	e.register(`{"machine_id": "m", "labels": {"fake/fail-step": "reboot"}, "spec": {"image": "second"}}`)
	e.startExecutor()
	e.finish(run, v1.Run_SUCCEEDED)
	machine := e.machine("m")
	images := []string{machine.GetStatus().GetOs().GetImageId(), machine.GetSpec().GetImage()}
	wantEqual(t, images, []string{"first", "second"})
}

func TestAShutdownHandsItsRunsOver(t *testing.T) {
	e := newEnv(t, func(c *server.Config) { c.Lease = time.Hour })
	e.register(`{"machine_id": "m", "labels": {"fake/step-delay": "1h"}}`)
	stop := e.startExecutor()
	e.start("m", "RMA", "")
	e.await("type=run.step_started")
	stop()
	e.startExecutor()
	wantEqual(t, states(e.await("type=run.resumed").GetRun()), "RUNNING/0 WAITING/0")
}
