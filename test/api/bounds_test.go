package api_test

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/internal/control/store"
)

func TestARunWithARolloutsIDDoesNotStopIt(t *testing.T) {
	e := newEnv(t)
	e.fleet(2, "0s")
	id := e.startRollout("")
	e.rest(200, "POST", "/v1/runs", `{"request_id": "`+id+`", "machine_id": "m-1", "type": "REBOOT"}`)
	e.startExecutor()
	wantEqual(t, tally(e.awaitRollout(id, nil)), "SUCCEEDED [0 0 2 0 0]")
}

func TestAMemberThatCannotBeStoredFailsAlone(t *testing.T) {
	e := newEnv(t)
	e.fleet(4, "0s")
	must(e.database().Exec(e.ctx, "ALTER TABLE runs ADD CHECK (machine_id <> 'm-1')"))(t)
	e.startExecutor()
	id := e.startRollout(`, "max_unavailable": 4, "max_failures": 1`)
	wantEqual(t, tally(e.awaitRollout(id, nil)), "SUCCEEDED [0 0 3 1 0]")
	wantText(t, e.rest(200, "GET", "/v1/rollouts/"+id+"/machines?filter=machine_id%3Dm-1", ""), "its run could not start")
}

func TestARolloutThatCannotAdvanceSaysSo(t *testing.T) {
	e := newEnv(t)
	e.fleet(2, "0s")
	must(e.database().Exec(e.ctx, "ALTER TABLE rollout_machines ADD CHECK (state <> 'SUCCEEDED')"))(t)
	e.startExecutor()
	e.awaitRollout(e.startRollout(""), says("cannot advance"))
}

func TestAnyLabelCanGroupARollout(t *testing.T) {
	e := newEnv(t)
	e.fleet(0, "0s")
	for i, size := range []int{2652, 2653, 4096} {
		noise := make([]byte, size)
		_, _ = rand.Read(noise)
		rack := base64.StdEncoding.EncodeToString(noise)[:size]
		e.register(fmt.Sprintf(`{"machine_id": "m-%d", "labels": {"pool": "a", "rack": %q}}`, i, rack))
	}
	e.startExecutor()
	wantEqual(t, tally(e.awaitRollout(e.startRollout(`, "group_by_label": "rack"`), nil)), "SUCCEEDED [0 0 3 0 0]")
}

func TestAPlanNamedLikeARolloutIsNotPartOfItsHistory(t *testing.T) {
	e := newEnv(t)
	e.fleet(1, "0s")
	id := e.startRollout("")
	e.createPlan(id, `{"name": "s", "reboot": {}}`)
	e.startExecutor()
	first := e.awaitRollout(id, func(r *v1.Rollout) bool { return r == nil || r.GetFinishedAt() != nil })
	wantEqual(t, first.GetRolloutId(), id)
}

func TestAForgedPageTokenIsTheCallersFault(t *testing.T) {
	e := newEnv(t)
	sum := sha256.Sum256([]byte("metalrun.v1.ListEventsRequest\x00\x00x"))
	token := base64.RawURLEncoding.EncodeToString(append(sum[:9], 'x'))
	err := errOf(e.events.ListEvents(e.ctx, &v1.ListEventsRequest{PageToken: token}))
	wantCode(t, err, codes.InvalidArgument, "is not from this list; ")
}

func TestATenantHasQuotas(t *testing.T) {
	e := newEnv(t, func(c *server.Config) {
		c.TenantQuotas = store.Quotas{Rollouts: 1, Plans: 2, PlanBytes: 1000}
	})
	e.fleet(1, "0s")
	e.handOver("m-0", "acme")
	tenant := e.as(e.newToken("operator", "acme").GetSecret())
	plan := func(id string, size int) string {
		return fmt.Sprintf(`{"plan_id": %q, "steps": [{"name": "s", "ssh": {"command": %q}}]}`, id, strings.Repeat("x", size))
	}
	wantText(t, tenant.rest(429, "POST", "/v1/plans", plan("large", 1000)), "1000 bytes")
	for _, id := range []string{"a", "b", "b"} {
		tenant.rest(200, "POST", "/v1/plans", plan(id, 1))
	}
	wantText(t, tenant.rest(429, "POST", "/v1/plans", plan("c", 1)), "2 plans")
	e.rest(200, "POST", "/v1/plans", plan("large", 1000))

	id := tenant.startRollout("")
	second := strings.Replace(rolloutRequest(""), `"r"`, `"second"`, 1)
	wantEqual(t, tenant.startRollout(""), id)
	wantText(t, tenant.rest(429, "POST", "/v1/rollouts", second), "1 rollouts")
	tenant.rest(200, "POST", "/v1/rollouts/"+id+":cancel", "{}")
	tenant.rest(200, "POST", "/v1/rollouts", second)
}

func TestATenantThatHasWrittenTooMuchCanStillReadAndCancel(t *testing.T) {
	e := newEnv(t, func(c *server.Config) { c.TenantWriteLimit = 1 })
	e.register(`{"machine_id": "m", "spec": {"customer_id": "acme"}}`)
	tenant := e.as(e.newToken("operator", "acme").GetSecret())
	run := tenant.start("m", "REBOOT", "")
	tenant.rest(200, "PATCH", "/v1/machines/m", `{"labels": {"a": "`+strings.Repeat("x", 4000)+`"}}`)
	wantText(t, tenant.rest(429, "PATCH", "/v1/machines/m", `{"labels": {"a": "b"}}`), "bytes a second")
	tenant.machine("m")
	tenant.cancel(run)
}

func TestATemplateIsNotRunForAnothersMachine(t *testing.T) {
	s := newTenancy(t)
	s.alpha.rest(404, "POST", "/v1/boot-profiles", `{"profile_id": "p", "machine_id": "bravo-1", "user_data": "{{broken"}`)
}

// More is written than a backlog may hold, while nothing is read.
func TestLargeEventsReachAStalledWatcherAndEveryPage(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "m", "spec": {"customer_id": "acme"}}`)
	tenant := e.as(e.newToken("operator", "acme").GetSecret())
	const saves, filter = 50, "type=profile.saved"
	live := must(tenant.events.WatchEvents(tenant.ctx, &v1.WatchEventsRequest{Filter: filter}))(t)
	must(live.Header())(t)
	for i := range saves {
		profile := &v1.BootProfile{ProfileId: "p", MachineId: "m", UserData: fmt.Sprint(i, strings.Repeat(" ", 1_000_000))}
		must(v1.NewBootProfileServiceClient(e.conn).PutBootProfile(e.ctx, &v1.PutBootProfileRequest{Profile: profile}))(t)
	}
	late := must(e.events.WatchEvents(e.ctx, &v1.WatchEventsRequest{Filter: filter, Cursor: "0"}))(t)
	for i := range saves {
		wantEqual(t, strings.TrimSpace(must(live.Recv())(t).GetProfile().GetUserData()), fmt.Sprint(i))
		wantEqual(t, strings.TrimSpace(must(late.Recv())(t).GetProfile().GetUserData()), fmt.Sprint(i))
	}
	listed := 0
	request := &v1.ListEventsRequest{Filter: filter}
	for listed == 0 || request.GetPageToken() != "" {
		page := must(e.events.ListEvents(e.ctx, request))(t)
		listed += len(page.GetEvents())
		request.PageToken = page.GetNextPageToken()
	}
	wantEqual(t, listed, saves)
}
