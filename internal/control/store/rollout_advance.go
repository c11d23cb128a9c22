package store

import (
	"context"
	"crypto/rand"
	"errors"
	"strings"
	"time"

	"go.opentelemetry.io/otel/trace"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/process/tracing"
)

// rolloutBatch bounds the runs that one transaction starts, and so the machines that it locks.
const rolloutBatch = 200

// rolloutSlice bounds the time for which it starts them, since all rollouts wait for its lock on the budgets.
const rolloutSlice = 50 * time.Millisecond

// CustomersWithRollouts returns those that have a rollout which has not ended. The site's staff are "".
func (s *Store) CustomersWithRollouts(ctx context.Context) ([]string, error) {
	return s.q.CustomersWithRollouts(ctx)
}

// RolloutsToAdvance returns the ids of a customer's rollouts that may have something to do, oldest first.
func (s *Store) RolloutsToAdvance(ctx context.Context, customerID string) ([]string, error) {
	return s.q.RolloutsToAdvance(ctx, customerID)
}

// AdvanceRollout counts the runs that have ended, and starts as many as the budget allows. If that fails, it
// tries one machine alone, and so finds a member that is to blame and fails only that.
func (s *Store) AdvanceRollout(ctx context.Context, id string, admission Admission) error {
	ctx = WithActor(ctx, id)
	// An outage or a shutdown is no member's fault.
	mayBeAMembersFault := func(err error) bool { return err != nil && !IsUnavailable(err) && ctx.Err() == nil }
	_, err := s.advance(ctx, id, rolloutBatch, admission)
	if !mayBeAMembersFault(err) {
		return err
	}
	tried, err := s.advance(ctx, id, 1, admission)
	if !mayBeAMembersFault(err) {
		return err
	}
	blameErr := s.blame(ctx, id, tried)
	return errors.Join(err, blameErr)
}

// blame fails the member whose run could not be stored, or with none says that the rollout is stuck.
func (s *Store) blame(ctx context.Context, id string, tried []candidate) error {
	const why = " because of a fault in metalrun; the executor's log has the cause"
	_, err := s.changeRollout(ctx, id, func(t *tx, rollout *v1.Rollout, _ time.Time) error {
		if len(tried) == 0 {
			rollout.Message = "it cannot advance" + why
			return nil
		}
		failed, err := t.FailWaitingMember(ctx, "its run could not start"+why, id, tried[0].id)
		if err != nil {
			return err
		}
		for range failed {
			lifecycle.Move(rollout, v1.RolloutMachine_WAITING, v1.RolloutMachine_FAILED)
		}
		return nil
	})
	return err
}

// candidate is a member whose turn it is.
type candidate struct {
	id string
	// handOvers is the machine's count when the rollout began.
	handOvers int32
	// down means that it was chosen because it takes no more of the budget.
	down bool
}

// advance is one transaction, so a crash loses no run and any number of callers keep to the budget.
func (s *Store) advance(ctx context.Context, id string, batch int, admission Admission) (tried []candidate, err error) {
	_, err = s.changeRollout(ctx, id, func(t *tx, rollout *v1.Rollout, _ time.Time) error {
		ended, err := t.CollectRolloutRuns(ctx, id)
		if err != nil {
			return err
		}
		for _, state := range ended {
			lifecycle.Move(rollout, v1.RolloutMachine_RUNNING, memberState(state))
		}
		if !lifecycle.TakesMore(rollout) {
			return nil
		}
		err = t.checkRunDebt(ctx, rollout.GetCustomerId())
		if fault.KindOf(err) == fault.ResourceExhausted {
			rollout.Message = "waiting: " + err.Error()
			return nil
		}
		if err != nil {
			return err
		}
		tried, err = t.nextMachines(ctx, rollout, batch)
		if err != nil {
			return err
		}
		if len(tried) == 0 {
			return nil
		}
		// Its runs get no more rights than whoever started it.
		asStarter := WithCaller(ctx, Caller{Name: id, Tenant: rollout.GetCustomerId()})
		return t.startMembers(asStarter, rollout, tried, admission)
	})
	return tried, err
}

// nextMachines picks the machines whose turn it is, and notes on the rollout what holds up the rest.
func (t *tx) nextMachines(ctx context.Context, rollout *v1.Rollout, batch int) (next []candidate, err error) {
	id := rollout.GetRolloutId()
	t.deferErr(t.LockBudgets(ctx))
	rollout.CurrentGroup, err = t.RolloutGroup(ctx, id)
	if err != nil {
		return nil, err
	}
	down, err := t.RolloutMachinesDown(ctx, id, rollout.GetType() == lifecycle.PowerOff)
	if err != nil {
		return nil, err
	}
	// A machine that is down already takes no more of the budget, so those go first.
	room := min(int(rollout.GetMaxUnavailable()-rollout.GetRunning()), batch)
	var downIDs, busy []string
	for _, member := range down {
		downIDs = append(downIDs, member.MachineID)
		due := member.State == v1.RolloutMachine_WAITING.String() && member.GroupName == rollout.GetCurrentGroup()
		switch {
		case due && member.Busy:
			busy = append(busy, member.MachineID)
		case due && len(next) < room:
			next = append(next, candidate{id: member.MachineID, handOvers: member.HandOvers, down: true})
		}
	}
	budgetLeft := int(rollout.GetMaxUnavailable()) - len(down)
	spare := min(budgetLeft, room-len(next))
	if spare > 0 {
		up, err := t.RolloutMachinesUp(ctx, id, rollout.GetCurrentGroup(), int32(spare))
		if err != nil {
			return nil, err
		}
		for _, member := range up {
			next = append(next, candidate{id: member.MachineID, handOvers: member.HandOvers})
		}
	}
	rollout.Message = ""
	if len(next) == 0 && rollout.GetRunning() == 0 {
		rollout.Message = lifecycle.HeldUp(rollout, downIDs, busy)
	}
	return next, nil
}

func (t *tx) startMembers(ctx context.Context, rollout *v1.Rollout, members []candidate, admission Admission) error {
	plan, err := t.lockPlan(ctx, rollout.GetPlanId())
	if err != nil {
		return err
	}
	requests := make([]*v1.StartRunRequest, len(members))
	for i, member := range members {
		requests[i] = lifecycle.RequestOf(rollout, member.id)
	}
	rows, err := t.lockForStart(ctx, requests)
	if err != nil {
		return err
	}
	began := time.Now()
	waitingBefore := rollout.GetWaiting()
	for i, row := range rows {
		progressed := rollout.GetWaiting() < waitingBefore
		if !lifecycle.TakesMore(rollout) || (progressed && time.Since(began) > rolloutSlice) {
			break
		}
		if row.Replayed != nil {
			// Someone has used the rollout's id as a request_id of their own.
			requests[i].RequestId += "-" + strings.ToLower(rand.Text()[:8])
		}
		start := lifecycle.Start{Plan: plan, Now: row.Now, RolloutID: rollout.GetRolloutId(), Request: requests[i]}
		outcome, err := t.startMember(ctx, rollout, members[i], row.Machine, start, admission)
		if err != nil {
			return err
		}
		if outcome.GetState() == v1.RolloutMachine_WAITING {
			continue
		}
		lifecycle.Move(rollout, v1.RolloutMachine_WAITING, outcome.GetState())
		t.deferErr(t.UpdateRolloutMachine(ctx, db.UpdateRolloutMachineParams{
			RolloutID: rollout.GetRolloutId(),
			MachineID: members[i].id,
			State:     outcome.GetState().String(),
			RunID:     outcome.GetRunId(),
			Message:   outcome.GetMessage(),
		}))
	}
	return nil
}

// startMember says what has become of one locked machine, which may have changed since it was picked.
func (t *tx) startMember(
	ctx context.Context, rollout *v1.Rollout, member candidate, record []byte, start lifecycle.Start, admission Admission,
) (*v1.RolloutMachine, error) {
	machine, err := decode[*v1.Machine](record)
	if err != nil {
		return nil, err
	}
	if why := lifecycle.WhySkip(rollout, machine, member.handOvers); why != "" {
		return &v1.RolloutMachine{State: v1.RolloutMachine_SKIPPED, Message: why}, nil
	}
	status := machine.GetStatus()
	// One that has come back up needs room in the budget.
	cameBackUp := member.down && !lifecycle.Down(status)
	if status.GetActiveRunId() != "" || cameBackUp {
		return &v1.RolloutMachine{State: v1.RolloutMachine_WAITING}, nil
	}

	// Each run is a trace of its own.
	traced, end := tracing.Start(ctx, "start run", trace.WithNewRoot())
	t.traceparent = tracing.Parent(traced)
	run, err := t.queueRun(ctx, machine, start, admission)
	end(&err)
	if fault.KindOf(err) != 0 {
		return &v1.RolloutMachine{State: v1.RolloutMachine_FAILED, Message: lifecycle.Printable(err.Error())}, nil
	}
	if err != nil {
		return nil, err
	}
	return &v1.RolloutMachine{State: v1.RolloutMachine_RUNNING, RunId: run.GetRunId()}, nil
}
