package store

import (
	"context"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
)

// RunFields is what a filter on runs may name.
var RunFields = withFields(
	textFields("run_id", "machine_id", "request_id", "plan_id", "current_step", "rollout_id", "customer_id"),
	filter.Schema{
		"type":        {Column: "type", Canonical: lifecycle.ParseRunType},
		"phase":       enumField("phase", v1.Run_PENDING),
		"created_at":  timeField("created_at"),
		"started_at":  timeField("started_at"),
		"finished_at": timeField("finished_at"),
	},
)

var runs = table[*v1.Run]{
	noun:        "run",
	from:        "runs",
	key:         "run_id",
	newestFirst: true,
	large:       true,
	visible:     toItsCustomer,
	fields:      RunFields,
}

// Run returns one run.
func (s *Store) Run(ctx context.Context, id string) (*v1.Run, error) {
	return runs.get(ctx, s.pool, id)
}

// Runs returns a page of runs.
func (s *Store) Runs(ctx context.Context, query Query) (Page[*v1.Run], error) {
	return runs.list(ctx, s.pool, query)
}

// CancelRun ends a run at once. If a step was under way, the run stays queued until an executor has
// stopped that step, and the machine's next run waits for it.
func (s *Store) CancelRun(ctx context.Context, id string) (run *v1.Run, err error) {
	err = s.inTx(ctx, func(t *tx) error {
		r, err := t.lockRun(ctx, id)
		if err != nil {
			return err
		}
		run = r.run
		if !Sees(ctx, run.GetCustomerId()) {
			return notFound("run", id)
		}
		if TenantOf(ctx) != "" && lifecycle.Active(run) && run.GetMachinePhaseBefore() == v1.MachineStatus_RMA {
			return fault.PermissionDenied.Errorf("run %s is the staff's work on a machine in RMA, which a tenant may not cancel", id)
		}
		changed, err := lifecycle.Cancel(run, r.machine, r.now)
		if err != nil {
			return err
		}
		if !changed {
			return nil
		}
		r.stopping = run.GetSteps()[lifecycle.NextStep(run)].GetState() == v1.StepStatus_FAILED
		r.endAttempt(ctx)
		r.emitChange("run.canceled", "cancelled by "+actorOf(ctx))
		r.save(ctx)
		return nil
	})
	return run, err
}

// emitRun counts a change to a run, and emits its snapshot.
func (t *tx) emitRun(before, run *v1.Run, eventType, message string) {
	run.Version++
	t.emit(&v1.Event{
		Type:          eventType,
		ResourceId:    run.GetRunId(),
		MachineId:     run.GetMachineId(),
		RunId:         run.GetRunId(),
		CustomerId:    run.GetCustomerId(),
		ChangedFields: ChangedFields(before, run),
		Message:       lifecycle.Printable(message),
		Snapshot:      &v1.Event_Run{Run: run},
	})
}
