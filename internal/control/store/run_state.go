package store

import (
	"cmp"
	"context"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
)

// lockedRun is a run and its machine, locked for a transaction to change them and then call save.
type lockedRun struct {
	*tx
	now     time.Time
	run     *v1.Run
	machine *v1.Machine
	plan    *v1.Plan
	// row is as it was read, but for the columns of the queue, which are as save will write them.
	row db.ReadRunStatesRow
	// stopping keeps a cancelled run in the queue.
	stopping bool

	claim *Claim

	machineBefore *v1.Machine
	bytesBefore   int64
	runChanged    bool
	logged        bool
}

// lockRun loads a run for a caller that has no claim on it.
func (t *tx) lockRun(ctx context.Context, id string) (*lockedRun, error) {
	rows, err := t.lockRuns(ctx, []string{id}, claims{})
	if err != nil {
		return nil, err
	}
	if len(rows) == 0 {
		return nil, notFound("run", id)
	}
	return t.openRun(rows[0], nil)
}

// lockClaimed fails with the fence unless every claim is good.
func (t *tx) lockClaimed(ctx context.Context, held []*Claim) ([]db.ReadRunStatesRow, error) {
	var all claims
	for _, claim := range held {
		all.add(claim)
	}
	return t.lockRuns(ctx, all.runIDs, all)
}

// lockRuns locks runs and their machines, and returns their rows in the order of ids.
func (t *tx) lockRuns(ctx context.Context, ids []string, fenced claims) ([]db.ReadRunStatesRow, error) {
	t.deferErr(t.LockMachinesOfRuns(ctx, ids))
	t.deferErr(t.LockQueued(ctx, ids))
	t.deferErr(t.RequireClaims(ctx, fenced.runIDs, fenced.epochs))
	rows, err := t.ReadRunStates(ctx, ids)
	if err != nil {
		return nil, err
	}
	slices.SortFunc(rows, func(a, b db.ReadRunStatesRow) int {
		return slices.Index(ids, a.RunID) - slices.Index(ids, b.RunID)
	})
	return rows, nil
}

// openRun decodes a locked run. Given a claim, save checks it again at the commit.
func (t *tx) openRun(row db.ReadRunStatesRow, claim *Claim) (*lockedRun, error) {
	run, err := decode[*v1.Run](row.Run)
	if err != nil {
		return nil, err
	}
	machine, err := decode[*v1.Machine](row.Machine)
	if err != nil {
		return nil, err
	}
	plan, err := decode[*v1.Plan](row.Plan)
	if err != nil {
		return nil, err
	}
	t.traceparent = cmp.Or(t.traceparent, run.GetTraceparent())
	return &lockedRun{
		tx:            t,
		now:           row.Now,
		run:           run,
		machine:       proto.CloneOf(machine),
		plan:          plan,
		row:           row,
		claim:         claim,
		machineBefore: machine,
		bytesBefore:   t.bytes,
	}, nil
}

// emitChange emits the run as it now stands, and has save write it.
func (r *lockedRun) emitChange(eventType, message string) {
	r.runChanged = true
	before, err := decode[*v1.Run](r.row.Run)
	r.deferErr(err)
	r.emitRun(before, r.run, eventType, message)
}

// endAttempt takes away the installer's leave to write, if it has one.
func (r *lockedRun) endAttempt(ctx context.Context) {
	lifecycle.AfterAttempt(r.machine.GetStatus(), r.plan.GetSteps()[lifecycle.NextStep(r.run)])
	if r.row.HasInstaller {
		r.deferErr(r.DeleteAttempt(ctx, r.run.GetRunId()))
		r.setInstallerToken(ctx, "boot.installer_withdrawn", "")
	}
}

// moveSSH changes the machine's ssh_endpoint, for the rest of this run too.
func (r *lockedRun) moveSSH(ctx context.Context, endpoint string) {
	snapshot, err := decode[*v1.Machine](r.row.Snapshot)
	if err != nil {
		r.deferErr(err)
		return
	}
	snapshot.Spec.SshEndpoint = endpoint
	r.machine.Spec.SshEndpoint = endpoint
	r.deferErr(r.UpdateQueuedMachine(ctx, r.encode(snapshot), r.run.GetRunId()))
}

func (r *lockedRun) setInstallerToken(ctx context.Context, eventType, token string) {
	id := r.machine.GetMachineId()
	r.deferErr(r.SetInstallerToken(ctx, token, id))
	r.emitBoot(&v1.Event{
		Type:       eventType,
		ResourceId: id,
		MachineId:  id,
		RunId:      r.run.GetRunId(),
		CustomerId: r.run.GetCustomerId(),
	}, true)
}

func (r *lockedRun) save(ctx context.Context) {
	run := r.run
	id := run.GetRunId()
	if r.runChanged {
		row := &r.rows.runs
		add(&row.RunIds, id)
		add(&row.Records, r.encode(run))
		add(&row.Phases, run.GetPhase().String())
		add(&row.Steps, run.GetCurrentStep())
		add(&row.Starts, run.GetStartedAt().AsTime())
		add(&row.Finishes, run.GetFinishedAt().AsTime())
	} else if r.logged {
		r.emit(&v1.Event{Type: RunOutput, ResourceId: id, RunId: id})
	}
	r.saveMachine(ctx, r.machineBefore, r.machine, r.now)
	r.charge(run.GetCustomerId(), r.bytesBefore)

	r.rows.claims.add(r.claim)
	if !r.stopping && !lifecycle.Active(run) {
		add(&r.rows.dequeued, id)
		return
	}
	queued := &r.rows.queued
	add(&queued.RunIds, id)
	add(&queued.Canceled, r.stopping)
	add(&queued.Writes, r.row.Writes)
	add(&queued.Checkpoints, r.row.Checkpoints)
	add(&queued.LogSeqs, r.row.LogSeq)
	add(&queued.LogBytes, r.row.LogBytes)
}

func timeOrNull(ts *timestamppb.Timestamp) *time.Time {
	if ts == nil {
		return nil
	}
	return new(ts.AsTime())
}
