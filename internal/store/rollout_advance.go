package store

import (
	"context"
	"slices"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lifecycle"
	"github.com/metalrun/metalrun/internal/tracing"
)

// rolloutBatch bounds the runs that one transaction starts, and so the machines that it locks.
const rolloutBatch = 200

// UnfinishedRollouts returns the ids of the rollouts that need advancing, oldest first.
func (s *Store) UnfinishedRollouts(ctx context.Context) ([]string, error) {
	return s.q.UnfinishedRollouts(ctx)
}

// AdvanceRollout counts the runs that have ended, and starts as many as the budget allows. It is one
// transaction, so a crash loses no run and any number of callers keep to the budget.
func (s *Store) AdvanceRollout(ctx context.Context, id string, admission Admission) error {
	_, err := s.changeRollout(WithActor(ctx, id), id, func(t *tx, rollout *v1.Rollout, _ time.Time) error {
		ended, err := t.CollectRolloutRuns(ctx, id)
		for _, state := range ended {
			lifecycle.Move(rollout, v1.RolloutMachine_RUNNING, memberState(state))
		}
		if err != nil || !lifecycle.TakesMore(rollout) {
			return err
		}
		down, up, err := t.nextMachines(ctx, rollout)
		if err != nil || len(down)+len(up) == 0 {
			return err
		}
		// Its runs get no more rights than whoever started it.
		return t.startMembers(WithCaller(ctx, Caller{Name: id, Tenant: rollout.GetCustomerId()}), rollout, down, up, admission)
	})
	return err
}

// nextMachines picks the machines whose turn it is, of those that are down already and of those that are
// up. It notes on the rollout what holds up the rest.
func (t *tx) nextMachines(ctx context.Context, rollout *v1.Rollout) (next, up []string, err error) {
	id := rollout.GetRolloutId()
	t.hold(t.LockBudgets(ctx))
	if rollout.CurrentGroup, err = t.RolloutGroup(ctx, id); err != nil {
		return nil, nil, err
	}
	down, err := t.RolloutMachinesDown(ctx, id, rollout.GetCustomerId())
	if err != nil {
		return nil, nil, err
	}
	// A machine that is down already takes no more of the budget, so those go first.
	room := min(int(rollout.GetMaxUnavailable()-rollout.GetRunning()), rolloutBatch)
	var downIDs, busy []string
	for _, member := range down {
		downIDs = append(downIDs, member.MachineID)
		switch due := member.State == v1.RolloutMachine_WAITING.String() && member.GroupName == rollout.GetCurrentGroup(); {
		case due && member.Busy:
			busy = append(busy, member.MachineID)
		case due && len(next) < room:
			next = append(next, member.MachineID)
		}
	}
	spare := int(rollout.GetMaxUnavailable()) - len(down)
	up, err = t.RolloutMachinesUp(ctx, db.RolloutMachinesUpParams{
		RolloutID: id, GroupName: rollout.GetCurrentGroup(), CustomerID: rollout.GetCustomerId(), Batch: int32(max(min(spare, room-len(next)), 0)),
	})
	if rollout.Message = ""; len(next)+len(up) == 0 && rollout.GetRunning() == 0 {
		rollout.Message = lifecycle.HeldUp(rollout, downIDs, busy)
	}
	return next, up, err
}

func (t *tx) startMembers(ctx context.Context, rollout *v1.Rollout, down, up []string, admission Admission) error {
	ids := slices.Concat(down, up)
	plan, err := t.holdPlan(ctx, rollout.GetPlanId())
	if err != nil {
		return err
	}
	rows, err := t.lockMachines(ctx, ids)
	if err != nil {
		return err
	}
	for i, row := range rows {
		machine, err := decode[*v1.Machine](row.Record)
		if err != nil {
			return err
		}
		// It may have changed before it was locked. One that has come back up needs room in the budget.
		status := machine.GetStatus()
		if status.GetActiveRunId() != "" || (i < len(down) && !lifecycle.Down(status)) || !lifecycle.TakesMore(rollout) {
			continue
		}
		state, message, run := v1.RolloutMachine_SKIPPED, lifecycle.WhySkip(rollout, machine), &v1.Run{}
		if message == "" {
			// Each run is a trace of its own.
			traced, end := tracing.Start(ctx, "start run", trace.WithNewRoot())
			state, t.traceparent = v1.RolloutMachine_RUNNING, tracing.Parent(traced)
			run, err = t.queueRun(ctx, machine, lifecycle.Start{
				Plan: plan, Now: row.Now, RolloutID: rollout.GetRolloutId(),
				Request: &v1.StartRunRequest{RequestId: rollout.GetRolloutId(), Type: rollout.GetType(), Image: rollout.GetImage()},
			}, admission)
			end(&err)
		}
		if err != nil {
			state, message = v1.RolloutMachine_FAILED, lifecycle.Printable(err.Error())
		}
		lifecycle.Move(rollout, v1.RolloutMachine_WAITING, state)
		t.hold(t.UpdateRolloutMachine(ctx, db.UpdateRolloutMachineParams{
			RolloutID: rollout.GetRolloutId(), MachineID: machine.GetMachineId(), State: state.String(), RunID: run.GetRunId(), Message: message,
		}))
	}
	return nil
}
