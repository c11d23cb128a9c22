package store

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
)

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
		run, err = t.startRun(ctx, req, row, admission)
		if err != nil {
			return err
		}
		if req.GetValidateOnly() && row.Replayed == nil {
			run.RunId = ""
			return errRollBack
		}
		return nil
	}
	// A tenant's templates are run here, so it shares no transaction with others.
	if req.GetValidateOnly() || TenantOf(ctx) != "" {
		err = s.runStarts.runInOwnTx(ctx, req, start)
	} else {
		err = s.runStarts.do(ctx, req.GetMachineId(), req, start)
	}
	if errors.Is(err, errRollBack) {
		return run, nil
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
	t.deferErr(t.LockMachines(ctx, machineIDs))
	rows, err := t.ReadForStart(ctx, requestIDs, machineIDs)
	if err != nil {
		return nil, err
	}
	if err := t.facts.loadConflicts(ctx, machineIDs); err != nil {
		return nil, err
	}
	return rows, nil
}

func (t *tx) startRun(ctx context.Context, req *v1.StartRunRequest, row db.ReadForStartRow, admission Admission) (*v1.Run, error) {
	machine, err := decode[*v1.Machine](row.Machine)
	if err != nil {
		return nil, err
	}
	if row.Machine == nil || !Sees(ctx, machine.GetSpec().GetCustomerId()) {
		return nil, notFound("machine", req.GetMachineId())
	}
	if row.Replayed != nil {
		return replayRun(ctx, req, row.Replayed)
	}
	if err := t.checkRunDebt(ctx, TenantOf(ctx)); err != nil {
		return nil, err
	}

	start := lifecycle.Start{Request: req, Now: row.Now}
	if id := req.GetResumeRunId(); id != "" {
		start.Earlier, err = runs.get(ctx, t, id)
		if err != nil {
			return nil, err
		}
		if err := lifecycle.CheckResume(machine, start.Earlier, req); err != nil {
			return nil, err
		}
	}
	planID := cmp.Or(start.Earlier.GetPlanId(), req.GetPlanId(), admission.DefaultPlan(req.GetType()))
	start.Plan, err = t.lockPlan(ctx, planID)
	if err != nil {
		return nil, err
	}
	return t.queueRun(ctx, machine, start, admission)
}

// replayRun returns the stored run that has the request's id, if the request asks for just that run.
func replayRun(ctx context.Context, req *v1.StartRunRequest, record []byte) (*v1.Run, error) {
	run, err := decode[*v1.Run](record)
	if err != nil {
		return nil, err
	}
	if !Sees(ctx, run.GetCustomerId()) {
		return nil, fault.AlreadyExists.Errorf("request_id %q has been used on this machine; use a new one", req.GetRequestId())
	}
	if err := lifecycle.CheckReplay(run, req); err != nil {
		return nil, err
	}
	return run, nil
}

// queueRun starts a run on a locked machine. If it refuses, it has written nothing.
func (t *tx) queueRun(ctx context.Context, before *v1.Machine, start lifecycle.Start, admission Admission) (*v1.Run, error) {
	if err := lifecycle.CheckStart(before, TenantOf(ctx) != ""); err != nil {
		return nil, err
	}
	machine := proto.CloneOf(before)
	plan := start.Plan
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

	refs := append(machineUses(machine), planUses(plan)...)
	refs.add("image", run.GetImage())
	snapshot := &v1.Machine{MachineId: machine.GetMachineId(), Labels: machine.GetLabels(), Spec: machine.GetSpec()}
	queued := &t.rows.enqueued
	add(&queued.RunIds, run.GetRunId())
	add(&queued.MachineIds, run.GetMachineId())
	add(&queued.Machines, t.encode(snapshot))
	add(&queued.Uses, strings.Join(refs, " "))
}

// lockPlan returns a plan that the caller may use, which then cannot be deleted before the commit.
func (t *tx) lockPlan(ctx context.Context, id string) (*v1.Plan, error) {
	plan := t.plans[id]
	if plan == nil {
		record, err := t.HoldPlan(ctx, id)
		if err != nil {
			return nil, orNotFound(err, "plan", id)
		}
		plan, err = decode[*v1.Plan](record)
		if err != nil {
			return nil, err
		}
		t.plans[id] = plan
	}
	if owner := plan.GetCustomerId(); owner != "" && !Sees(ctx, owner) {
		return nil, notFound("plan", id)
	}
	return plan, nil
}
