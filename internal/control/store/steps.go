package store

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
)

// Work is a claimed run, as it stands after a write.
type Work struct {
	Run  *v1.Run
	Plan *v1.Plan
	// Machine has the spec and labels from the start of the run, and the status of now.
	Machine *v1.Machine
	// Checkpoints are those of the current attempt.
	Checkpoints map[string]string
	// LogFull means that no more of a command's output is kept.
	LogFull bool
}

// Notes is what an attempt has gathered since its last write. It commits with the next.
type Notes struct {
	Logs []*v1.LogChunk
	// Checkpoints, unless nil, replace the stored ones.
	Checkpoints map[string]string
}

// StartStep marks the run's next step as running, unless it already is.
func (s *Store) StartStep(ctx context.Context, claim *Claim) (*Work, error) {
	return s.fenced(ctx, claim, Notes{}, func(r *lockedRun) {
		started := lifecycle.StartStep(r.run, r.now)
		if started {
			lifecycle.BeforeStep(r.machine.GetStatus(), r.plan.GetSteps()[lifecycle.NextStep(r.run)])
			r.emitChange("run.step_started", "step "+r.run.GetCurrentStep()+" started")
		} else if claim.writes == 1 {
			r.emitChange("run.resumed", "step "+r.run.GetCurrentStep()+" resumed after a takeover")
		}
	})
}

// SaveNotes stores an attempt's output and checkpoints.
func (s *Store) SaveNotes(ctx context.Context, claim *Claim, notes Notes) (*Work, error) {
	return s.fenced(ctx, claim, notes, func(*lockedRun) {})
}

// LoseOS records that the run is overwriting its machine's OS.
func (s *Store) LoseOS(ctx context.Context, claim *Claim, notes Notes) (*Work, error) {
	return s.fenced(ctx, claim, notes, func(r *lockedRun) { lifecycle.LoseOS(r.machine.GetStatus(), r.now) })
}

// KeepNode records what the machine's next Node is to have.
func (s *Store) KeepNode(ctx context.Context, claim *Claim, notes Notes, kept *v1.KeptNode) (*Work, error) {
	return s.fenced(ctx, claim, notes, func(r *lockedRun) { r.machine.Status.KeptNode = kept })
}

// RetryStep ends a failed attempt, and leaves the step running for another, which gets the checkpoints in notes.
func (s *Store) RetryStep(ctx context.Context, claim *Claim, notes Notes, cause string) (*Work, error) {
	return s.endAttempt(ctx, claim, notes, func(r *lockedRun, step string) {
		lifecycle.RetryStep(r.run, cause)
		r.emitChange("run.step_retrying", "step "+step+" failed and will be retried: "+cause)
	})
}

// FinishStep marks the running step as done, and with the last step the run.
func (s *Store) FinishStep(ctx context.Context, claim *Claim, notes Notes, result lifecycle.StepResult) (*Work, error) {
	notes.Checkpoints = map[string]string{}
	return s.endAttempt(ctx, claim, notes, func(r *lockedRun, step string) {
		lifecycle.FinishStep(r.run, r.machine, result, r.now)
		if result.SSHEndpoint != "" {
			r.moveSSH(ctx, result.SSHEndpoint)
		}
		if result.OS != nil {
			r.pinNewOS(ctx, r.run.GetMachineId(), result.OS.GetSshHostKey())
		}
		if lifecycle.Active(r.run) {
			r.emitChange("run.step_succeeded", "step "+step+" succeeded")
		} else {
			r.emitChange("run.succeeded", "step "+step+" succeeded, and with it the run")
		}
	})
}

// FailRun ends the run at its running step.
func (s *Store) FailRun(ctx context.Context, claim *Claim, notes Notes, cause string) (*Work, error) {
	notes.Checkpoints = map[string]string{}
	return s.endAttempt(ctx, claim, notes, func(r *lockedRun, step string) {
		lifecycle.Fail(r.run, r.machine, cause, r.now)
		r.emitChange("run.failed", "step "+step+" failed: "+cause)
	})
}

// ReleaseCanceled takes a cancelled run off the queue, once its step has been stopped. Unless it is nil, the
// machine gets a condition that says what went wrong in that.
func (s *Store) ReleaseCanceled(ctx context.Context, claim *Claim, trouble *v1.Condition) error {
	_, err := s.underClaim(ctx, claim, func(ctx context.Context, r *lockedRun) error {
		if trouble != nil {
			lifecycle.SetCondition(r.machine.GetStatus(), trouble, r.now)
		}
		r.save(ctx)
		return nil
	})
	return err
}

func (s *Store) endAttempt(ctx context.Context, claim *Claim, notes Notes, change func(r *lockedRun, step string)) (*Work, error) {
	return s.fenced(ctx, claim, notes, func(r *lockedRun) {
		r.endAttempt(ctx)
		change(r, r.run.GetCurrentStep())
	})
}

// fenced applies a change to an active run exactly once, however often the connection breaks. For a
// cancelled run it changes nothing, and returns the Work with ErrCanceled.
func (s *Store) fenced(ctx context.Context, claim *Claim, notes Notes, change func(*lockedRun)) (*Work, error) {
	claim.writes++
	r, err := s.underClaim(ctx, claim, func(ctx context.Context, r *lockedRun) error {
		alreadyApplied := r.row.Writes == claim.writes
		if !lifecycle.Active(r.run) || alreadyApplied {
			return nil
		}
		r.row.Writes = claim.writes
		if notes.Checkpoints != nil {
			r.row.Checkpoints = jsonObject(notes.Checkpoints)
		}
		if err := r.limitOutput(ctx, notes.Logs); err != nil {
			return err
		}
		r.appendLogs(notes.Logs)
		change(r)
		r.save(ctx)
		return nil
	})
	if err != nil {
		return nil, err
	}

	work, err := r.work()
	if err != nil {
		return nil, fmt.Errorf("read the queued state of run %s: %w", claim.RunID, err)
	}
	if r.run.GetPhase() == v1.Run_CANCELED {
		return work, ErrCanceled
	}
	return work, nil
}

func (r *lockedRun) work() (*Work, error) {
	machine, err := decode[*v1.Machine](r.row.Snapshot)
	if err != nil {
		return nil, err
	}
	machine.Status = r.machine.GetStatus()
	work := &Work{Run: r.run, Plan: r.plan, Machine: machine, LogFull: r.row.LogBytes > MaxLogBytes}
	if err := json.Unmarshal(r.row.Checkpoints, &work.Checkpoints); err != nil {
		return nil, err
	}
	return work, nil
}

// underClaim runs work on a claimed run. While the database is away it tries again, until ctx ends.
func (s *Store) underClaim(ctx context.Context, claim *Claim, work func(context.Context, *lockedRun) error) (r *lockedRun, err error) {
	err = Persist(ctx, func() error {
		return s.runWrites.do(ctx, claim.RunID, claim, func(ctx context.Context, t *tx, row db.ReadRunStatesRow) (err error) {
			r, err = t.openRun(row, claim)
			if err != nil {
				return err
			}
			return work(ctx, r)
		})
	})
	if sqlState(err) == stateClaimLost {
		err = ErrFenced
	}
	return r, err
}
