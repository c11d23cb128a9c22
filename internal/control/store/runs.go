package store

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
)

// RunFields is what a filter on runs may name.
var RunFields = withFields(textFields("run_id", "machine_id", "request_id", "plan_id", "current_step", "rollout_id", "customer_id"), filter.Schema{
	"type":        {Column: "type", Canonical: lifecycle.ParseRunType},
	"phase":       enumField("phase", v1.Run_PENDING),
	"created_at":  timeField("created_at"),
	"started_at":  timeField("started_at"),
	"finished_at": timeField("finished_at"),
})

var runs = table[*v1.Run]{noun: "run", from: "runs", key: "run_id", newestFirst: true, large: true, visible: toItsCustomer, fields: RunFields}

// Run returns one run.
func (s *Store) Run(ctx context.Context, id string) (*v1.Run, error) {
	return runs.get(ctx, s.pool, id)
}

// Runs returns a page of runs.
func (s *Store) Runs(ctx context.Context, query Query) (Page[*v1.Run], error) {
	return runs.list(ctx, s.pool, query)
}

// Admission is what StartRun needs to know from the server's config.
type Admission interface {
	// DefaultPlan returns the id of the plan for a run type.
	DefaultPlan(runType string) string
	// Admit says why a machine cannot do the steps that a new run has left, and gives the run its warnings.
	Admit(ctx context.Context, run *v1.Run, machine *v1.Machine, plan *v1.Plan, facts Facts) error
}

// StartRun queues a run, or returns the one that the request has already made.
func (s *Store) StartRun(ctx context.Context, req *v1.StartRunRequest, admission Admission) (run *v1.Run, err error) {
	start := func(ctx context.Context, t *tx, row db.ReadForStartRow) (err error) {
		if run, err = t.startRun(ctx, req, row, admission); err == nil && req.GetValidateOnly() && row.Replayed == nil {
			run.RunId = ""
			return errRollBack
		}
		return err
	}
	// A tenant's templates are run here, so it shares no transaction with others.
	if !req.GetValidateOnly() && TenantOf(ctx) == "" {
		err = s.runStarts.do(ctx, req.GetMachineId(), req, start)
	} else if err = s.runStarts.alone(ctx, req, start); errors.Is(err, errRollBack) {
		err = nil
	}
	return run, err
}

var errRollBack = errors.New("the request was only to be checked")

func (t *tx) lockForStart(ctx context.Context, reqs []*v1.StartRunRequest) ([]db.ReadForStartRow, error) {
	var machineIDs, requestIDs []string
	for _, req := range reqs {
		add(&machineIDs, req.GetMachineId())
		add(&requestIDs, req.GetRequestId())
	}
	t.hold(t.LockMachines(ctx, machineIDs))
	rows, err := t.ReadForStart(ctx, requestIDs, machineIDs)
	if err != nil {
		return nil, err
	}
	return rows, t.facts.loadConflicts(ctx, machineIDs)
}

func (t *tx) startRun(ctx context.Context, req *v1.StartRunRequest, row db.ReadForStartRow, admission Admission) (*v1.Run, error) {
	machine, err := decode[*v1.Machine](row.Machine)
	if err != nil || row.Machine == nil || !Sees(ctx, machine.GetSpec().GetCustomerId()) {
		return nil, cmp.Or(err, hidden("machine", req.GetMachineId()))
	}
	if row.Replayed != nil {
		run, err := decode[*v1.Run](row.Replayed)
		if err == nil && !Sees(ctx, run.GetCustomerId()) {
			return nil, fault.AlreadyExists.Errorf("request_id %q has been used on this machine; use a new one", req.GetRequestId())
		}
		return run, cmp.Or(err, lifecycle.CheckReplay(run, req))
	}

	start := lifecycle.Start{Request: req, Now: row.Now}
	if id := req.GetResumeRunId(); id != "" {
		if start.Earlier, err = runs.get(ctx, t, id); err != nil {
			return nil, err
		}
		if err := lifecycle.CheckResume(machine, start.Earlier, req); err != nil {
			return nil, err
		}
	}
	if start.Plan, err = t.holdPlan(ctx, cmp.Or(start.Earlier.GetPlanId(), req.GetPlanId(), admission.DefaultPlan(req.GetType()))); err != nil {
		return nil, err
	}
	return t.queueRun(ctx, machine, start, admission)
}

// queueRun starts a run on a locked machine. If it refuses, it has written nothing.
func (t *tx) queueRun(ctx context.Context, before *v1.Machine, start lifecycle.Start, admission Admission) (*v1.Run, error) {
	if err := lifecycle.CheckStart(before, TenantOf(ctx) != ""); err != nil {
		return nil, err
	}
	machine, plan := proto.CloneOf(before), start.Plan
	if err := t.facts.checkTenancy(ctx, machine, plan); err != nil {
		return nil, err
	}
	run := start.Run(newID("run", start.Now), machine)
	if err := admission.Admit(ctx, run, machine, plan, t.facts); err != nil {
		return nil, err
	}

	run.Traceparent = t.traceparent
	t.emitRun(nil, run, "run.created", "queued")
	t.insertRun(run, machine, plan)
	t.saveMachine(ctx, before, machine, start.Now)
	return run, nil
}

func (t *tx) insertRun(run *v1.Run, machine *v1.Machine, plan *v1.Plan) {
	row := &t.rows.newRuns
	add(&row.RunIds, run.GetRunId())
	add(&row.Records, t.encode(run))
	add(&row.MachineIds, run.GetMachineId())
	add(&row.RequestIds, run.GetRequestId())
	add(&row.Types, run.GetType())
	add(&row.PlanIds, run.GetPlanId())
	add(&row.RolloutIds, run.GetRolloutId())
	add(&row.CustomerIds, run.GetCustomerId())
	add(&row.Times, run.GetCreatedAt().AsTime())

	queued, refs := &t.rows.enqueued, append(machineUses(machine), planUses(plan)...)
	refs.add("image", run.GetImage())
	add(&queued.RunIds, run.GetRunId())
	add(&queued.MachineIds, run.GetMachineId())
	add(&queued.Machines, t.encode(&v1.Machine{MachineId: machine.GetMachineId(), Labels: machine.GetLabels(), Spec: machine.GetSpec()}))
	add(&queued.Uses, strings.Join(refs, " "))
}

func (t *tx) holdPlan(ctx context.Context, id string) (*v1.Plan, error) {
	if t.plans[id] == nil {
		record, err := t.HoldPlan(ctx, id)
		if err != nil {
			return nil, orNotFound(err, "plan", id)
		}
		if t.plans[id], err = decode[*v1.Plan](record); err != nil {
			return nil, err
		}
	}
	if owner := t.plans[id].GetCustomerId(); owner != "" && !Sees(ctx, owner) {
		return nil, hidden("plan", id)
	}
	return t.plans[id], nil
}

// newID returns an id that sorts by the time at which it was made.
func newID(kind string, now time.Time) string {
	return idAt(kind, now) + strings.ToLower(rand.Text()[:8])
}

// idAt is how the ids made at a time begin.
func idAt(kind string, t time.Time) string {
	return fmt.Sprintf("%s-%011s", kind, strconv.FormatInt(t.UnixMicro(), 32))
}

// CancelRun ends a run at once. If a step was under way, the run stays queued until an executor has
// stopped that step, and the machine's next run waits for it.
func (s *Store) CancelRun(ctx context.Context, id string) (run *v1.Run, err error) {
	err = s.inTx(ctx, func(t *tx) error {
		r, err := t.lockRun(ctx, id)
		if err != nil {
			return err
		}
		if run = r.run; !Sees(ctx, run.GetCustomerId()) {
			return hidden("run", id)
		}
		if TenantOf(ctx) != "" && lifecycle.Active(run) && run.GetMachinePhaseBefore() == v1.MachineStatus_RMA {
			return fault.PermissionDenied.Errorf("run %s is the staff's work on a machine in RMA, which a tenant may not cancel", id)
		}
		if changed, err := lifecycle.Cancel(run, r.machine, r.now); !changed {
			return err
		}
		r.stopping = run.GetSteps()[lifecycle.NextStep(run)].GetState() == v1.StepStatus_FAILED
		r.endAttempt(ctx)
		r.changed("run.canceled", "cancelled by "+actorOf(ctx))
		r.save(ctx)
		return nil
	})
	return run, err
}

// emitRun counts a change to a run, and emits its snapshot.
func (t *tx) emitRun(before, run *v1.Run, eventType, message string) {
	run.Version++
	t.emit(&v1.Event{
		Type: eventType, ResourceId: run.GetRunId(), MachineId: run.GetMachineId(), RunId: run.GetRunId(),
		CustomerId: run.GetCustomerId(), ChangedFields: ChangedFields(before, run),
		Message: lifecycle.Printable(message), Snapshot: &v1.Event_Run{Run: run},
	})
}
