package api_test

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
)

// fleet registers machines m-0 and up, two to a rack.
func (e *env) fleet(count int, stepDelay string) {
	for i := range count {
		const machine = `{"machine_id": "m-%d", "labels": {"pool": "a", "rack": "r%d", "fake/step-delay": %q}}`
		e.register(fmt.Sprintf(machine, i, 9-i/2, stepDelay))
	}
	e.register(`{"machine_id": "other", "labels": {"pool": "b"}}`)
	e.createPlan("one", `{"name": "step", "max_retries": 0, "ssh": {"command": "true"}}`)
}

func rolloutRequest(more string) string {
	return `{"request_id": "r", "filter": "labels.pool=a", "type": "reboot", "plan_id": "one"` + more + "}"
}

func (e *env) startRollout(more string) string {
	e.Helper()
	return parse[*v1.Rollout](e, e.rest(200, "POST", "/v1/rollouts", rolloutRequest(more))).GetRolloutId()
}

// awaitRollout returns the first snapshot that a test passes, or with none the last.
func (e *env) awaitRollout(id string, wanted func(*v1.Rollout) bool) (rollout *v1.Rollout) {
	e.Helper()
	stream := must(v1.NewRolloutServiceClient(e.conn).WatchRollout(e.ctx, &v1.WatchRolloutRequest{RolloutId: id}))(e)
	for {
		event, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			break
		}
		rollout = must(event, err)(e).GetSnapshot()
		if wanted != nil && wanted(rollout) {
			return rollout
		}
	}
	if wanted != nil {
		e.Fatalf("it ended as %v", rollout)
	}
	return rollout
}

func says(text string) func(*v1.Rollout) bool {
	return func(r *v1.Rollout) bool { return strings.Contains(r.GetMessage(), text) }
}

func tally(r *v1.Rollout) string {
	counts := []int32{r.GetWaiting(), r.GetRunning(), r.GetSucceeded(), r.GetFailed(), r.GetSkipped()}
	return fmt.Sprint(r.GetPhase(), " ", counts)
}

func (e *env) runsOf(rolloutID string) []*v1.Run {
	runs := must(e.runs.ListRuns(e.ctx, &v1.ListRunsRequest{Filter: "rollout_id=" + rolloutID}))(e).GetRuns()
	slices.Reverse(runs)
	return runs
}

func TestARolloutGoesRackByRack(t *testing.T) {
	e := newEnv(t)
	e.startExecutor()
	e.fleet(6, "50ms")
	const settings = `, "max_unavailable_percent": 50, "group_by_label": "rack"`
	preview := parse[*v1.RolloutPreview](t, e.rest(200, "POST", "/v1/rollouts:preview", rolloutRequest(settings)))
	order := []string{"m-4", "m-5", "m-2", "m-3", "m-0", "m-1"}
	wantEqual(t, each(preview.GetMachines(), (*v1.RolloutMachine).GetMachineId), order)
	wantEqual(t, preview.GetRollout().GetMaxUnavailable(), 3)
	wantText(t, e.rest(200, "GET", "/v1/rollouts", ""), `[]`)

	id := e.startRollout(settings)
	wantEqual(t, tally(e.awaitRollout(id, nil)), "SUCCEEDED [0 0 6 0 0]")
	runs := e.runsOf(id)
	wantEqual(t, each(runs, (*v1.Run).GetMachineId), order)
	for i := 2; i < len(runs); i++ {
		began := runs[i].GetCreatedAt().AsTime()
		rackAhead := runs[i/2*2-2 : i/2*2]
		if began.Before(rackAhead[1].GetFinishedAt().AsTime()) || began.Before(rackAhead[0].GetFinishedAt().AsTime()) {
			t.Errorf("%s began before the rack ahead of it was done", runs[i].GetMachineId())
		}
	}
	wantEqual(t, e.startRollout(settings), id)
	e.rest(409, "POST", "/v1/rollouts", rolloutRequest(""))
	wantText(t, e.rest(400, "POST", "/v1/rollouts/"+id+":pause", "{}"), "already ended")
}

func TestARolloutIsRefusedWhole(t *testing.T) {
	e := newEnv(t)
	e.fleet(2, "0s")
	e.register(`{"machine_id": "bare", "labels": {"pool": "c"}, "spec": {"provider": "datacenter"}}`)
	for _, change := range []struct{ from, to, want string }{
		{"labels.pool=a", "", "filter: is required"},
		{"pool=a", "pool=typo", "no machine"},
		{"labels.pool=a", "machine_id=*", "machine bare"},
		{"labels.pool", "pool", "no field"},
		{"reboot", "dance", "type"},
		{`"r"`, `""`, "request_id"},
		{"}", `, "group_by_label": "row"}`, "group_by_label"},
		{"}", `, "max_unavailable": 1, "max_unavailable_percent": 5}`, "only one"},
	} {
		request := strings.Replace(rolloutRequest(""), change.from, change.to, 1)
		wantText(t, e.rest(400, "POST", "/v1/rollouts", request), change.want)
	}
}

func TestARolloutStopsAfterTooManyFailures(t *testing.T) {
	for maxFailures, want := range []string{"FAILED [3 0 0 2 0]", "FAILED [3 0 0 2 0]", "SUCCEEDED [0 0 3 2 0]"} {
		t.Run(want, func(t *testing.T) {
			e := newEnv(t)
			e.startExecutor()
			e.fleet(5, "0s")
			// These two are a rack of their own, and the first.
			for _, id := range []string{"m-0", "m-1"} {
				e.register(`{"machine_id": "` + id + `", "labels": {"pool": "a", "rack": "r0", "fake/fail-step": "step"}}`)
			}
			id := e.startRollout(fmt.Sprintf(`, "max_unavailable": 3, "max_failures": %d, "group_by_label": "rack"`, maxFailures))
			wantEqual(t, tally(e.awaitRollout(id, nil)), want)
			failed := e.rest(200, "GET", "/v1/rollouts/"+id+"/machines?filter=state%3DFAILED", "")
			wantEqual(t, len(parse[*v1.ListRolloutMachinesResponse](t, failed).GetMachines()), 2)
		})
	}
}

func TestMachinesThatAreDownOrBusyHoldARolloutUp(t *testing.T) {
	e := newEnv(t)
	e.startExecutor()
	e.fleet(4, "0s")
	e.register(`{"machine_id": "m-0", "labels": {"pool": "a", "fake/step-delay": "1h"}}`)
	busy := e.start("m-0", "REBOOT", "one")
	e.register(`{"machine_id": "m-0", "labels": {"pool": "a"}}`)
	id := e.startRollout("")
	e.awaitRollout(id, says("waiting for other runs to end on m-0"))

	// The cancel leaves m-0 in MAINTENANCE. It takes its turn, and stays there.
	e.rest(200, "POST", "/v1/machines/m-3:setPhase", `{"phase": "RETIRED"}`)
	e.cancel(busy)
	blocked := e.awaitRollout(id, says("blocked: max_unavailable is 1, and 1 of its machines are down (m-0)"))
	wantEqual(t, tally(blocked), "RUNNING [3 0 1 0 0]")
	e.rest(200, "POST", "/v1/machines/m-0:setPhase", `{"phase": "READY"}`)
	wantEqual(t, tally(e.awaitRollout(id, nil)), "SUCCEEDED [0 0 3 0 1]")
}

func TestARolloutIsPausedResumedAndCancelled(t *testing.T) {
	e := newEnv(t)
	e.fleet(4, "1h")
	e.register(`{"machine_id": "m-0", "labels": {"pool": "a"}}`)
	id := e.startRollout("")
	wantText(t, e.rest(200, "POST", "/v1/rollouts/"+id+":pause", "{}"), "PAUSED")
	e.startExecutor()
	// Rollouts are advanced in order, so once a later one has ended this one has had its chance.
	const request = `{"request_id": "later", "filter": "machine_id=other", "type": "RMA"}`
	later := parse[*v1.Rollout](t, e.rest(200, "POST", "/v1/rollouts", request))
	e.awaitRollout(later.GetRolloutId(), nil)
	wantEqual(t, len(e.runsOf(id)), 0)

	e.rest(200, "POST", "/v1/rollouts/"+id+":resume", "{}")
	e.awaitRollout(id, func(r *v1.Rollout) bool { return tally(r) == "RUNNING [2 1 1 0 0]" })
	canceled := parse[*v1.Rollout](t, e.rest(200, "POST", "/v1/rollouts/"+id+":cancel", "{}"))
	if canceled.GetFinishedAt() != nil || !lifecycle.Active(e.runsOf(id)[1]) {
		t.Fatalf("its run did not go on: %v", canceled)
	}
	e.rest(200, "POST", "/v1/rollouts/"+id+":cancel", `{"cancel_runs": true}`)
	wantEqual(t, tally(e.awaitRollout(id, nil)), "CANCELED [2 0 1 1 0]")
}
