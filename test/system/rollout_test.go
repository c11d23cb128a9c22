package system_test

import (
	"fmt"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/test/harness"
)

// Two rollouts share their machines, and three executors are killed and frozen in turn.
func TestRolloutsHoldTheirBudgetThroughCrashes(t *testing.T) {
	const machines, budget = 60, 5
	s := newSite(t)
	s.APIServer().Ready()
	executors := []*harness.Server{s.Executor(), s.Executor(), s.Executor()}
	for i := range machines {
		fakeMachine(s, fmt.Sprint("m-", i), "200ms")
	}
	var ids []string
	for _, requestID := range []string{"first", "second"} {
		request := &v1.StartRolloutRequest{
			RequestId: requestID, Filter: "machine_id=*", Type: "REBOOT", PlanId: s.Plan(step("ssh")), MaxUnavailable: budget,
		}
		rollout := harness.Must(s.Rollouts.StartRollout(s.Ctx, request))(t)
		ids = append(ids, rollout.GetRolloutId())
	}

	active := map[string]bool{}
	seen := map[string]int{}
	var most, ended int
	for event, err := range s.WatchEvents(s.Ctx, "type=run.created OR type=run.succeeded OR type=run.failed", "0") {
		s.OK(err)
		if run := event.GetRun(); lifecycle.Active(run) {
			active[run.GetRunId()] = true
			seen[run.GetRolloutId()+" "+run.GetMachineId()]++
			most = max(most, len(active))
			continue
		}
		delete(active, event.GetRunId())
		ended++
		switch ended {
		case 10, 20, 30:
			executors[ended/10-1].Crash()
			executors[ended/10-1].Relaunch()
		case 50, 60, 70:
			time.AfterFunc(shortLease+time.Second, executors[ended/10-5].Freeze())
		}
		if ended == 2*machines {
			break
		}
	}
	if most != budget || len(seen) != 2*machines {
		t.Errorf("%d were down at once, and %d machines had a turn", most, len(seen))
	}
	for _, id := range ids {
		var last *v1.Rollout
		for event, err := range s.WatchRollout(s.Ctx, id) {
			last = harness.Must(event, err)(t).GetSnapshot()
		}
		if last.GetPhase() != v1.Rollout_SUCCEEDED || last.GetSucceeded() != machines {
			t.Errorf("it ended as %v", last)
		}
	}
}
