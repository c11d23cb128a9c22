package store

import (
	"cmp"
	"context"
	"errors"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lifecycle"
)

// lockedRun is a run and its machine, locked for a transaction to change them and then call save.
type lockedRun struct {
	*tx
	now     time.Time
	run     *v1.Run
	machine *v1.Machine
	plan    *v1.Plan
	// queued is the run's row in the queue, as save will write it.
	queued db.UpdateQueuedParams
	// stopping keeps a cancelled run in the queue.
	stopping bool

	claim         *Claim
	row           db.ReadRunStateRow
	machineBefore *v1.Machine
	runChanged    bool
	logged        bool
}

// lockRun loads a run. Given a claim, it fails with the fence unless the claim is good, both now and
// at the commit.
func (t *tx) lockRun(ctx context.Context, id string, claim *Claim) (*lockedRun, error) {
	t.hold(t.LockMachineOfRun(ctx, id))
	t.hold(t.LockQueued(ctx, id))
	if claim != nil {
		t.hold(t.RequireClaim(ctx, id, claim.Epoch))
	}
	row, err := t.ReadRunState(ctx, id)
	if err != nil {
		return nil, orNotFound(err, "run", id)
	}
	r := &lockedRun{tx: t, now: row.Now, claim: claim, row: row, run: &v1.Run{}, machineBefore: &v1.Machine{}, plan: &v1.Plan{}}
	err = errors.Join(proto.Unmarshal(row.Run, r.run), proto.Unmarshal(row.Machine, r.machineBefore), proto.Unmarshal(row.Plan, r.plan))
	r.machine = proto.CloneOf(r.machineBefore)
	t.traceparent = cmp.Or(t.traceparent, r.run.GetTraceparent())
	r.queued = db.UpdateQueuedParams{RunID: id, Writes: row.Writes, Checkpoints: row.Checkpoints, LogSeq: row.LogSeq, LogBytes: row.LogBytes}
	return r, err
}

// changed emits the run as it now stands.
func (r *lockedRun) changed(eventType, message string) {
	r.runChanged = true
	before, err := decode[*v1.Run](r.row.Run)
	r.hold(err)
	r.emitRun(before, r.run, eventType, message)
}

// endAttempt takes away the installer's leave to write, if it has one.
func (r *lockedRun) endAttempt(ctx context.Context) {
	if r.row.HasInstaller {
		r.hold(r.DeleteAttempt(ctx, r.run.GetRunId()))
		r.setInstallerToken(ctx, "boot.installer_withdrawn", "")
	}
}

// moveSSH changes the machine's ssh_endpoint, for the rest of this run too.
func (r *lockedRun) moveSSH(ctx context.Context, endpoint string) {
	snapshot, err := decode[*v1.Machine](r.row.Snapshot)
	if r.hold(err); err == nil {
		snapshot.Spec.SshEndpoint, r.machine.Spec.SshEndpoint = endpoint, endpoint
		r.hold(r.UpdateQueuedMachine(ctx, r.encode(snapshot), r.run.GetRunId()))
	}
}

func (r *lockedRun) setInstallerToken(ctx context.Context, eventType, token string) {
	id := r.machine.GetMachineId()
	r.hold(r.SetInstallerToken(ctx, token, id))
	r.emitBoot(&v1.Event{Type: eventType, ResourceId: id, MachineId: id, RunId: r.run.GetRunId(), CustomerId: r.run.GetCustomerId()}, true)
}

func (r *lockedRun) save(ctx context.Context) {
	run, id := r.run, r.run.GetRunId()
	if r.runChanged {
		r.hold(r.UpdateRun(ctx, db.UpdateRunParams{
			RunID: id, Record: r.encode(run), Phase: run.GetPhase().String(), CurrentStep: run.GetCurrentStep(),
			StartedAt: timeOrNull(run.GetStartedAt()), FinishedAt: timeOrNull(run.GetFinishedAt()),
		}))
	} else if r.logged {
		r.emit(&v1.Event{Type: RunOutput, ResourceId: id, RunId: id})
	}
	r.saveMachine(ctx, r.machineBefore, r.machine, r.now)

	if r.claim != nil {
		r.hold(r.RequireClaim(ctx, id, r.claim.Epoch))
	}
	if r.queued.Canceled = r.stopping; r.stopping || lifecycle.Active(run) {
		r.hold(r.UpdateQueued(ctx, r.queued))
	} else {
		r.hold(r.Dequeue(ctx, id))
	}
}

func timeOrNull(ts *timestamppb.Timestamp) *time.Time {
	if ts == nil {
		return nil
	}
	return new(ts.AsTime())
}
