package api_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/internal/process/loop"
)

const samplePlan = `{
  "plan_id": "plan-repave-ubuntu-2204-v1",
  "display_name": "Repave Ubuntu 22.04 + Join Cluster",
  "steps": [
    {"name": "set-netboot", "timeout_seconds": 60, "max_retries": 2, "netboot": {"mode": "PXE"}},
    {"name": "repave-os", "timeout_seconds": 1800, "max_retries": 1, "repave": {"image": "ubuntu-22.04"}},
    {"name": "reboot", "timeout_seconds": 300, "max_retries": 2, "reboot": {"mode": "bmc"}},
    {"name": "join-cluster", "timeout_seconds": 600, "max_retries": 1, "join": {"cluster_ref": "cluster-a"}},
    {"name": "verify", "timeout_seconds": 300, "max_retries": 0, "verify": {"cluster_ref": "cluster-a"}}
  ]
}`

func TestPlansNeverChange(t *testing.T) {
	e := newEnv(t)
	const id = "plan-repave-ubuntu-2204-v1"
	e.rest(200, "POST", "/v1/plans", samplePlan)
	e.rest(200, "POST", "/v1/plans", samplePlan)
	wantText(t, e.rest(409, "POST", "/v1/plans", strings.Replace(samplePlan, "1800", "1801", 1)), "new plan_id")
	wantEqual(t, parse[*v1.Plan](t, e.rest(200, "GET", "/v1/plans/"+id, "")), parse[*v1.Plan](t, samplePlan))
	plans := must(e.plans.ListPlans(e.ctx, &v1.ListPlansRequest{}))(t).GetPlans()
	wantEqual(t, len(plans), 1+len(lifecycle.DefaultPlans()))

	e.register(`{"machine_id": "m"}`)
	e.cancel(e.start("m", "REPAVE", id))
	wantText(t, e.rest(400, "DELETE", "/v1/plans/"+id, ""), "in use")
	wantText(t, e.rest(400, "DELETE", "/v1/plans/default-rma-v1", ""), "default")
	e.createPlan("unused", `{"name": "a", "reboot": {}}`)
	e.rest(200, "DELETE", "/v1/plans/unused", "")
	e.rest(404, "GET", "/v1/plans/unused", "")
}

func TestOnlyWhatNothingUsesCanBeDeleted(t *testing.T) {
	e := newEnv(t)
	resources := map[string]string{
		"credentials":   `{"credential_id": "x", "username": "u", "password": "p"}`,
		"images":        `{"image_id": "x", "url": "/files/x", "sha256_url": "/files/SHA256SUMS"}`,
		"clusters":      fmt.Sprintf(`{"cluster_id": "x", "kubeconfig": %q}`, kubeconfig("t")),
		"boot-profiles": `{"profile_id": "x", "role": "x", "user_data": "#cloud-config"}`,
	}
	e.register(`{"machine_id": "m", "labels": {"role": "x"}, ` +
		`"spec": {"image": "x", "target_cluster_ref": "x", "bmc_credential_ref": "x"}}`)
	for route, body := range resources {
		e.rest(200, "POST", "/v1/"+route, body)
		wantText(t, e.rest(400, "DELETE", "/v1/"+route+"/x", ""), "in use by machine m")
	}

	run := e.start("m", "REPAVE", "")
	e.register(`{"machine_id": "m"}`)
	wantText(t, e.rest(400, "DELETE", "/v1/images/x?force=true", ""), run.GetRunId())
	e.cancel(run)
	for route := range resources {
		e.rest(200, "DELETE", "/v1/"+route+"/x", "")
		e.rest(404, "GET", "/v1/"+route+"/x", "")
		e.rest(404, "DELETE", "/v1/"+route+"/x", "")
	}

	e.rest(200, "POST", "/v1/images", resources["images"])
	e.createPlan("p", `{"name": "a", "repave": {"image": "x"}}`)
	wantText(t, e.rest(400, "DELETE", "/v1/images/x", ""), "plan p", "force")
	e.rest(200, "DELETE", "/v1/images/x?force=true", "")
	e.rest(400, "DELETE", "/v1/credentials/metalrun", "")
}

func TestPostgresItselfEnforcesTheRules(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "m"}`)
	e.cancel(e.start("m", "REBOOT", ""))
	e.start("m", "REBOOT", "")
	conn := e.database()
	const copyRun = "INSERT INTO runs SELECT 'run-x', record, machine_id, %s, type, plan_id, phase, '', " +
		"created_at, started_at, finished_at FROM runs WHERE phase = '%s'"
	for sql, rule := range map[string]string{
		fmt.Sprintf(copyRun, "'other'", "PENDING"):                    "one_active_run_per_machine",
		fmt.Sprintf(copyRun, "request_id", "CANCELED"):                "one_run_per_request",
		"UPDATE runs SET phase = 'CANCELED' WHERE phase = 'PENDING'":  "finished_means_ended",
		"UPDATE runs SET phase = 'RUNNING' WHERE phase = 'PENDING'":   "started_means_not_pending",
		"UPDATE runs SET current_step = 'x' WHERE phase = 'CANCELED'": "can no longer change",
		"UPDATE plans SET record = ''":                                "can no longer change",
		"UPDATE machines SET phase = 'READY'":                         "provisioning_means_active_run",
	} {
		wantText(t, fmt.Sprint(errOf(conn.Exec(e.ctx, sql))), rule)
	}
}

func TestRetentionPrunesEndedRunsAndOldEvents(t *testing.T) {
	e := newEnv(t, func(c *server.Config) { c.RunRetention = 200 * time.Millisecond })
	e.register(`{"machine_id": "old"}`)
	e.register(`{"machine_id": "busy", "labels": {"fake/step-delay": "1h"}}`)
	ended := e.cancel(e.start("old", "REBOOT", ""))
	active := e.start("busy", "REBOOT", "")
	e.startExecutor()

	for {
		stream := must(e.runs.WatchRuns(e.ctx, &v1.WatchRunsRequest{Cursor: "1"}))(t)
		getErr := errOf(e.runs.GetRun(e.ctx, &v1.GetRunRequest{RunId: ended.GetRunId()}))
		gone := status.Code(getErr) == codes.NotFound
		if status.Code(errOf(stream.Recv())) == codes.OutOfRange && gone {
			break
		}
		wantCode(t, loop.Pause(e.ctx, 100*time.Millisecond, nil), codes.OK)
	}
	watch := must(e.runs.WatchRuns(e.ctx, &v1.WatchRunsRequest{}))(t)
	first := must(watch.Recv())(t)
	wantEqual(t, first.GetSnapshot().GetRunId(), active.GetRunId())
}

func TestNoBuiltInPlanCanBeDeleted(t *testing.T) {
	e := newEnv(t)
	for _, plan := range lifecycle.DefaultPlans() {
		e.rest(400, "DELETE", "/v1/plans/"+plan.GetPlanId(), "")
	}
}
