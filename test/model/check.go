package model

import (
	"context"
	"fmt"
	"slices"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/test/harness"
)

// Check lets everything end, and returns each rule that was broken. A problem starts with the rule's name.
func (w *World) Check() []string {
	w.settle()
	r := newReplay(w.members(), w.complain)
	last := ask(w, w.staff.Events.ListEvents, &v1.ListEventsRequest{PageSize: 1, Filter: ownEvents}).GetEvents()[0]
	for event, err := range w.staff.WatchEvents(w.Ctx, ownEvents, "0") {
		w.OK(err)
		r.see(event)
		if event.GetCursor() == last.GetCursor() {
			break
		}
	}
	r.checkJournal(w.Journal())
	for _, machine := range w.machines("machine_id=w-*") {
		recorded := r.machines[machine.GetMachineId()]
		if !proto.Equal(recorded.GetSpec(), machine.GetSpec()) || machine.GetStatus().GetActiveRunId() != "" {
			w.complain("status: in the end machine %v differs from its record", machine)
		}
	}
	return w.problems
}

const ownEvents = "machine_id=w-* OR type=rollout.*"

// ask makes a call that must succeed in the end.
func ask[Request, Reply any](
	w *World, call func(context.Context, Request, ...grpc.CallOption) (Reply, error), request Request,
) Reply {
	return harness.Must(client.Retry(w.Ctx, func() (Reply, error) { return call(w.Ctx, request) }))(w)
}

func (w *World) machines(filter string) []*v1.Machine {
	return ask(w, w.staff.Machines.ListMachines, &v1.ListMachinesRequest{Filter: filter, PageSize: 10_000}).GetMachines()
}

func (w *World) rollouts(filter string) []*v1.Rollout {
	return ask(w, w.staff.Rollouts.ListRollouts, &v1.ListRolloutsRequest{Filter: filter, PageSize: 10_000}).GetRollouts()
}

// members returns, for each rollout, the machines that it gave a run.
func (w *World) members() map[string][]string {
	members := map[string][]string{}
	for _, rollout := range w.rollouts("") {
		id := rollout.GetRolloutId()
		request := &v1.ListRolloutMachinesRequest{RolloutId: id, Filter: "run_id:*"}
		for _, member := range ask(w, w.staff.Rollouts.ListRolloutMachines, request).GetMachines() {
			members[id] = append(members[id], member.GetMachineId())
		}
	}
	return members
}

// settle takes away every reason to wait, and requires that all rollouts and runs then end.
func (w *World) settle() {
	staff := &actor{World: w, caller: w.staff, ctx: w.Ctx}
	var before string
	for movedAt := time.Now(); w.Ctx.Err() == nil; time.Sleep(100 * time.Millisecond) {
		rollouts := w.rollouts("NOT finished_at:*")
		runs := ask(w, w.staff.Runs.ListRuns, &v1.ListRunsRequest{Filter: "machine_id=w-* AND NOT finished_at:*"}).GetRuns()
		if len(rollouts)+len(runs) == 0 {
			return
		}
		if now := fmt.Sprint(rollouts, runs); now != before {
			before = now
			movedAt = time.Now()
		}
		if time.Since(movedAt) > 20*time.Second {
			w.complain("stuck: %s", before)
			return
		}
		for _, rollout := range rollouts {
			_, _ = staff.Rollouts.ResumeRollout(w.Ctx, &v1.ResumeRolloutRequest{RolloutId: rollout.GetRolloutId()})
		}
		idle := slices.DeleteFunc(w.machines("labels.fleet=w"), func(machine *v1.Machine) bool {
			return machine.GetStatus().GetActiveRunId() != ""
		})
		for _, machine := range idle {
			if isDown(machine) {
				staff.mendMachine(machine.GetMachineId())
			}
		}
	}
}
