package store

import (
	"context"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
)

var rollouts = table[*v1.Rollout]{
	noun:        "rollout",
	from:        "rollouts",
	key:         "rollout_id",
	newestFirst: true,
	visible:     toItsCustomer,
	fields: withFields(textFields("rollout_id", "request_id", "plan_id", "customer_id"), filter.Schema{
		"type":        {Column: "type", Canonical: lifecycle.ParseRunType},
		"phase":       enumField("phase", v1.Rollout_RUNNING),
		"created_at":  timeField("created_at"),
		"finished_at": timeField("finished_at"),
	}),
}

var rolloutMachines = table[*v1.RolloutMachine]{
	noun:    "machine",
	from:    "rollout_machines",
	key:     "machine_id",
	parent:  "rollout_id",
	visible: toAll,
	columns: "group_name, state, run_id, message",
	fields: withFields(textFields("machine_id", "run_id"), filter.Schema{
		"group": {Column: "group_name"},
		"state": enumField("state", v1.RolloutMachine_WAITING),
	}),
	scan: func(row pgx.Row, key *string) (*v1.RolloutMachine, error) {
		member := &v1.RolloutMachine{}
		var state string
		if err := row.Scan(key, &member.Group, &state, &member.RunId, &member.Message); err != nil {
			return nil, err
		}
		member.MachineId = *key
		member.State = memberState(state)
		return member, nil
	},
}

func memberState(name string) v1.RolloutMachine_State {
	return v1.RolloutMachine_State(v1.RolloutMachine_State_value[name])
}

// Rollout returns one rollout.
func (s *Store) Rollout(ctx context.Context, id string) (*v1.Rollout, error) {
	return rollouts.get(ctx, s.pool, id)
}

// Rollouts returns a page of rollouts.
func (s *Store) Rollouts(ctx context.Context, query Query) (Page[*v1.Rollout], error) {
	return rollouts.list(ctx, s.pool, query)
}

// RolloutMachines returns a page of a rollout's machines.
func (s *Store) RolloutMachines(ctx context.Context, id string, query Query) (page Page[*v1.RolloutMachine], err error) {
	if _, err := s.Rollout(ctx, id); err != nil {
		return page, err
	}
	query.parent = id
	return rolloutMachines.list(ctx, s.pool, query)
}

// SteerRollout sets a rollout to RUNNING, PAUSED or CANCELED.
func (s *Store) SteerRollout(ctx context.Context, id string, phase v1.Rollout_Phase) (*v1.Rollout, error) {
	return s.changeRollout(ctx, id, func(_ *tx, rollout *v1.Rollout, _ time.Time) error {
		return lifecycle.Steer(rollout, phase)
	})
}

// RolloutRuns returns the ids of the runs that a rollout has under way.
func (s *Store) RolloutRuns(ctx context.Context, id string) ([]string, error) {
	return s.q.RolloutRunsUnderWay(ctx, id)
}

// changeRollout locks a rollout, and saves what edit makes of it if that differs.
func (s *Store) changeRollout(
	ctx context.Context, id string, edit func(*tx, *v1.Rollout, time.Time) error,
) (rollout *v1.Rollout, err error) {
	err = s.inTx(ctx, func(t *tx) error {
		row, err := t.LockRollout(ctx, id)
		if err != nil {
			return orNotFound(err, "rollout", id)
		}
		before, err := decode[*v1.Rollout](row.Record)
		// This comes first, so that not even a damaged record shows to another tenant.
		if !Sees(ctx, before.GetCustomerId()) {
			return notFound("rollout", id)
		}
		if err != nil {
			return err
		}
		rollout = proto.CloneOf(before)
		if err := edit(t, rollout, row.Now); err != nil {
			return err
		}
		lifecycle.SettleRollout(rollout, row.Now)
		if proto.Equal(before, rollout) {
			return nil
		}
		t.emitRollout(before, rollout, rolloutEventType(before.GetPhase(), rollout.GetPhase()))
		t.charge(rollout.GetCustomerId(), 0)
		return t.UpdateRollout(ctx, db.UpdateRolloutParams{
			RolloutID:  id,
			Record:     t.encode(rollout),
			Phase:      rollout.GetPhase().String(),
			FinishedAt: timeOrNull(rollout.GetFinishedAt()),
		})
	})
	return rollout, err
}

func rolloutEventType(before, after v1.Rollout_Phase) string {
	switch after {
	case before:
		return "rollout.progressed"
	case v1.Rollout_RUNNING:
		return "rollout.resumed"
	default:
		return "rollout." + strings.ToLower(after.String())
	}
}

func (t *tx) emitRollout(before, rollout *v1.Rollout, eventType string) {
	t.emit(&v1.Event{
		Type:          eventType,
		ResourceId:    rollout.GetRolloutId(),
		CustomerId:    rollout.GetCustomerId(),
		Message:       rollout.GetMessage(),
		ChangedFields: ChangedFields(before, rollout),
		Snapshot:      &v1.Event_Rollout{Rollout: rollout},
	})
}
