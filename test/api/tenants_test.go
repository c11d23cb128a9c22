package api_test

import (
	"fmt"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/dynamicpb"
	"google.golang.org/protobuf/types/known/emptypb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/auth"
	"github.com/metalrun/metalrun/internal/control/server"
)

// tenancy is a site with two tenants. All that is bravo's has "bravo" in it.
type tenancy struct {
	*env
	alpha, bravo           *env
	bravoRun, bravoRollout string
}

func newTenancy(t *testing.T) tenancy {
	e := newEnv(t, func(c *server.Config) { c.TenantRateLimit = 0 })
	e.startExecutor()
	s := tenancy{
		env:   e,
		alpha: e.as(e.newToken("operator", "alpha").GetSecret()),
		bravo: e.as(e.newToken("operator", "bravo").GetSecret()),
	}
	for i, name := range []string{"alpha", "bravo"} {
		const cluster = `{"cluster_id": "%s-cluster", "customer_id": %[1]q, "kubeconfig": %q}`
		e.rest(200, "POST", "/v1/clusters", fmt.Sprintf(cluster, name, kubeconfig("t")))
		const machine = `{"machine_id": "%s-1", "spec": {"customer_id": %[1]q, "mac_addresses": ["02000000000%d"]}}`
		e.register(fmt.Sprintf(machine, name, i))
	}
	e.register(`{"machine_id": "spare"}`)
	s.bravo.createPlan("bravo-plan", `{"name": "s", "ssh": {"command": "echo bravo"}}`)
	s.bravo.rest(200, "POST", "/v1/boot-profiles", `{"profile_id": "bravo-profile", "machine_id": "bravo-1", "user_data": "bravo"}`)
	s.bravoRollout = parse[*v1.Rollout](t, s.bravo.rest(200, "POST", "/v1/rollouts",
		`{"request_id": "r", "filter": "machine_id=*", "type": "REBOOT", "plan_id": "bravo-plan"}`)).GetRolloutId()
	wantEqual(t, tally(s.bravo.awaitRollout(s.bravoRollout, nil)), "SUCCEEDED [0 0 1 0 0]")
	s.bravoRun = s.bravo.runsOf(s.bravoRollout)[0].GetRunId()
	return s
}

// readAll returns all that a caller can list, and the start of its watches.
func (e *env) readAll() (seen string) {
	for _, path := range []string{
		"machines", "plans", "runs", "rollouts", "clusters", "boot-profiles", "images", "events",
		"machines?filter=customer_id%3Dbravo+OR+machine_id%3D*", "boot:explain?mac=020000000001",
	} {
		seen += e.rest(200, "GET", "/v1/"+path, "")
	}
	// A run of its own marks the end of the log.
	mark := e.start("alpha-1", "REBOOT", "").GetRunId()
	events := must(e.events.WatchEvents(e.ctx, &v1.WatchEventsRequest{Cursor: "0"}))(e)
	for {
		event := must(events.Recv())(e)
		seen += event.String()
		if event.GetRunId() == mark && event.GetType() == "run.succeeded" {
			break
		}
	}
	runs := must(e.runs.WatchRuns(e.ctx, &v1.WatchRunsRequest{Cursor: "0"}))(e)
	for {
		event := must(runs.Recv())(e)
		seen += event.String()
		if event.GetSnapshot().GetRunId() == mark {
			return seen
		}
	}
}

func TestATenantFindsNothingOfAnothers(t *testing.T) {
	s := newTenancy(t)
	if seen := s.alpha.readAll(); strings.Contains(seen, "bravo") || strings.Contains(seen, "spare") {
		t.Errorf("alpha sees:\n%s", seen)
	}
	wantText(t, s.readAll(), "bravo-1", "bravo-plan", "bravo-profile", "bravo-cluster", s.bravoRun, s.bravoRollout)

	// Each RPC that takes an id gets bravo's, and then one that does not exist. The answers must agree.
	ids := map[protoreflect.Name]string{
		"machine_id": "bravo-1",
		"run_id":     s.bravoRun,
		"rollout_id": s.bravoRollout,
		"plan_id":    "bravo-plan",
		"cluster_id": "bravo-cluster",
		"profile_id": "bravo-profile",
	}
	tried := 0
	for _, method := range methods() {
		first := method.Input().Fields().ByNumber(1)
		rule, _ := auth.RuleOf(fullName(method))
		if !rule.Tenants || first == nil || ids[first.Name()] == "" {
			continue
		}
		ask := func(id string) error {
			req := dynamicpb.NewMessage(method.Input())
			req.Set(first, protoreflect.ValueOfString(id))
			stream := must(s.conn.NewStream(s.alpha.ctx, &grpc.StreamDesc{ServerStreams: true}, fullName(method)))(t)
			_ = stream.SendMsg(req)
			return stream.RecvMsg(&emptypb.Empty{})
		}
		absent := status.Convert(ask("absent")).Message()
		wantCode(t, ask(ids[first.Name()]), codes.NotFound, strings.Replace(absent, "absent", ids[first.Name()], 1))
		tried++
	}
	wantEqual(t, tried, 18)

	s.alpha.createPlan("aimed", `{"name": "s", "drain": {"cluster_ref": "bravo-cluster"}}`)
	for _, call := range []struct{ method, path, body string }{
		{"PATCH", "/v1/machines/bravo-1", `{"labels": {"a": "b"}}`},
		{"PATCH", "/v1/machines/alpha-1", `{"spec": {"target_cluster_ref": "bravo-cluster"}}`},
		{"POST", "/v1/boot-profiles", `{"profile_id": "p", "machine_id": "bravo-1"}`},
		{"POST", "/v1/runs", `{"request_id": "x", "type": "REBOOT", "machine_id": "bravo-1"}`},
		{"POST", "/v1/runs", `{"request_id": "x", "type": "REBOOT", "machine_id": "spare"}`},
		{"POST", "/v1/runs", `{"request_id": "x", "type": "REBOOT", "machine_id": "alpha-1", "plan_id": "bravo-plan"}`},
		{"POST", "/v1/runs", `{"request_id": "x", "type": "REBOOT", "machine_id": "alpha-1", "plan_id": "aimed"}`},
		{"POST", "/v1/runs", `{"request_id": "x", "machine_id": "alpha-1", "resume_run_id": "` + s.bravoRun + `"}`},
		{"POST", "/v1/rollouts", `{"request_id": "x", "type": "REBOOT", "filter": "machine_id=*", "plan_id": "aimed"}`},
		{"POST", "/v1/machines/bravo-1:setPower", `{"request_id": "x", "action": "off"}`},
		{"POST", "/v1/machines/bravo-1:inspect", `{"request_id": "x"}`},
	} {
		s.alpha.rest(404, call.method, call.path, call.body)
	}
	s.alpha.rest(409, "POST", "/v1/boot-profiles", `{"profile_id": "bravo-profile", "machine_id": "alpha-1"}`)
	s.alpha.rest(403, "POST", "/v1/boot-profiles", `{"profile_id": "p", "role": "worker"}`)
	s.alpha.rest(403, "DELETE", "/v1/plans/"+s.sitePlan(), "")
	s.alpha.rest(200, "PATCH", "/v1/machines/alpha-1", `{"spec": {"target_cluster_ref": "alpha-cluster"}}`)
	s.alpha.finish(s.alpha.start("alpha-1", "REPAVE", ""), v1.Run_SUCCEEDED)
	const everyMachine = `{"request_id": "r", "filter": "machine_id=*", "type": "REBOOT"}`
	wantText(t, s.alpha.rest(200, "POST", "/v1/rollouts", everyMachine), `"alpha"`)
	// Not even an admin runs a tenant's commands on another's machine by mistake.
	s.rest(400, "POST", "/v1/runs", `{"request_id": "x", "type": "REBOOT", "machine_id": "spare", "plan_id": "bravo-plan"}`)
}

func (e *env) sitePlan() string {
	e.createPlan("site", `{"name": "s", "reboot": {}}`)
	return "site"
}

func TestWhoMayChangeWhatOfAMachine(t *testing.T) {
	s := newTenancy(t)
	operator := s.as(s.newToken("operator", "").GetSecret())
	for patch, want := range map[string]struct{ tenant, operator int }{
		`"spec": {"image": "i"}`:                                  {200, 200},
		`"labels": {"team": "db"}`:                                {200, 200},
		`"spec": {"hostname": "h"}`:                               {403, 200},
		`"labels": {"role": "r"}`:                                 {403, 200},
		`"spec": {"bmc_endpoint": "127.0.0.1:1"}`:                 {403, 403},
		`"spec": {"ssh_endpoint": "127.0.0.1:1"}`:                 {403, 403},
		`"spec": {"ip": "127.0.0.1"}`:                             {403, 403},
		`"spec": {"bmc_credential_ref": "c"}`:                     {403, 403},
		`"spec": {"ssh_credential_ref": "c"}`:                     {403, 403},
		`"spec": {"mac_addresses": []}`:                           {403, 403},
		`"spec": {"ssh_jump_hosts": [{"endpoint": "127.0.0.1"}]}`: {403, 403},
		`"spec": {"provider": "p"}`:                               {403, 403},
		`"spec": {"provider_id": "p"}`:                            {403, 403},
		`"labels": {"provider": "p"}`:                             {403, 403},
		`"spec": {"customer_id": "bravo"}`:                        {403, 403},
		`"spec": {"serial": "s"}`:                                 {403, 403},
	} {
		s.register(`{"machine_id": "alpha-1", "spec": {"customer_id": "alpha", "mac_addresses": ["020000000000"]}}`)
		s.alpha.rest(want.tenant, "PATCH", "/v1/machines/alpha-1", "{"+patch+"}")
		operator.rest(want.operator, "PATCH", "/v1/machines/alpha-1", "{"+patch+"}")
	}
	s.alpha.rest(403, "POST", "/v1/machines/alpha-1:setPhase", `{"phase": "RETIRED"}`)
}

func TestANewCustomerInheritsNothing(t *testing.T) {
	s := newTenancy(t)
	s.rest(200, "PATCH", "/v1/machines/bravo-1",
		`{"labels": {"fake/step-delay": "1h"}, "spec": {"target_cluster_ref": "bravo-cluster"}}`)
	const request = `{"request_id": "same", "type": "REBOOT", "machine_id": "bravo-1"}`
	run := parse[*v1.Run](t, s.bravo.rest(200, "POST", "/v1/runs", request))
	const handOver = `{"labels": {}, "spec": {"customer_id": "alpha"}}`
	wantText(t, s.rest(400, "PATCH", "/v1/machines/bravo-1?update_mask=labels,spec.customer_id", handOver), "active run")
	s.cancel(run)
	s.rest(200, "PATCH", "/v1/machines/bravo-1?update_mask=labels,spec.customer_id", handOver)

	seen := s.alpha.readAll() + s.alpha.rest(409, "POST", "/v1/runs", request)
	wantText(t, seen, "bravo-1")
	for _, old := range []string{
		s.bravoRun, run.GetRunId(), "bravo-plan", "bravo-profile", "bravo-cluster", "echo bravo", `"bravo"`,
	} {
		if strings.Contains(seen, old) {
			t.Errorf("the new customer sees %s", old)
		}
	}
	s.alpha.rest(404, "GET", "/v1/runs/"+s.bravoRun+"/logs", "")
	explained := parse[*v1.BootExplanation](t, s.rest(200, "GET", "/v1/boot:explain?mac=020000000001", ""))
	wantEqual(t, explained.GetUserData(), "#cloud-config\n{}\n")
	s.alpha.rest(200, "POST", "/v1/runs", `{"request_id": "x", "type": "REPAVE", "machine_id": "bravo-1"}`)
	s.bravo.rest(404, "GET", "/v1/machines/bravo-1", "")
}

func TestAWatchHasOnlyItsTenantsEvents(t *testing.T) {
	s := newTenancy(t)
	watch := must(s.alpha.events.WatchEvents(s.alpha.ctx, &v1.WatchEventsRequest{Filter: "type=machine.updated"}))(t)
	must(watch.Header())(t)
	for round := range 3 {
		for _, id := range []string{"bravo-1", "alpha-1"} {
			s.rest(200, "PATCH", "/v1/machines/"+id, fmt.Sprintf(`{"labels": {"round": "%d"}}`, round))
		}
		wantEqual(t, must(watch.Recv())(t).GetMachineId(), "alpha-1")
	}
}
