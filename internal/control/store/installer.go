package store

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
)

// ErrAttemptOver is the installer's order to stop.
var ErrAttemptOver = fault.FailedPrecondition.Errorf("the attempt is over; stop")

// Attempt is a live offer of the installer to a machine.
type Attempt struct {
	RunID     string
	Task      *v1.Task
	OfferedAt time.Time
	// Started means that the installer has spent its token.
	Started bool
	// Silence is the time since the installer last called, or since the offer.
	Silence time.Duration
	// Outcome is nil until the installer has reported one.
	Outcome *v1.Outcome
}

// OfferInstaller has the edges boot a run's machine into the installer, until the current attempt at
// the step ends. A repeat changes nothing.
func (s *Store) OfferInstaller(ctx context.Context, claim *Claim, notes Notes, attemptID string, task *v1.Task) (*Work, error) {
	return s.fenced(ctx, claim, notes, func(r *lockedRun) {
		if r.row.HasInstaller {
			return
		}
		token := rand.Text()
		r.deferErr(r.InsertAttempt(ctx, db.InsertAttemptParams{
			AttemptID: attemptID,
			RunID:     claim.RunID,
			Task:      r.encode(task),
			TokenHash: hashToken(token),
		}))
		r.setInstallerToken(ctx, "boot.installer_offered", token)
		// From here on it speaks of this attempt's installer, by which a cancel knows whether to cut the power.
		r.machine.Status.InInstaller = false
	})
}

// Attempt returns a live attempt, or ErrAttemptOver.
func (s *Store) Attempt(ctx context.Context, id string) (*Attempt, error) {
	row, err := readAttempt(ctx, s.q, id)
	if err != nil {
		return nil, err
	}
	attempt := &Attempt{
		RunID:     row.RunID,
		OfferedAt: row.OfferedAt,
		Started:   row.PublicKey != nil,
		Silence:   time.Duration(row.SilentSeconds * float64(time.Second)),
	}
	if row.Outcome != nil {
		attempt.Outcome, err = decode[*v1.Outcome](row.Outcome)
		if err != nil {
			return nil, err
		}
	}
	attempt.Task, err = decode[*v1.Task](row.Task)
	if err != nil {
		return nil, err
	}
	return attempt, nil
}

var errTokenRefused = fault.PermissionDenied.Errorf("the installer's token is unknown or already spent; its run may have ended")

// Enroll spends an installer's token on a public key, and returns the attempt's id. The token leaves
// the boot script, so a machine that reboots does not start the installer a second time.
func (s *Store) Enroll(ctx context.Context, token string, publicKey []byte) (string, error) {
	id, err := s.q.AttemptByToken(ctx, hashToken(token))
	if errors.Is(err, pgx.ErrNoRows) {
		return "", errTokenRefused
	}
	if err != nil {
		return "", err
	}
	err = s.inAttempt(ctx, id, func(r *lockedRun, attempt db.ReadAttemptRow) error {
		if attempt.PublicKey != nil {
			if !bytes.Equal(attempt.PublicKey, publicKey) {
				return errTokenRefused
			}
			return nil // the same installer asks again
		}
		r.deferErr(r.EnrollAttempt(ctx, publicKey, id))
		r.setInstallerToken(ctx, "boot.installer_started", "")
		r.machine.Status.InInstaller = true
		r.saveMachine(ctx, r.machineBefore, r.machine, r.now)
		return nil
	})
	if errors.Is(err, pgx.ErrNoRows) || errors.Is(err, ErrAttemptOver) {
		return "", errTokenRefused
	}
	return id, err
}

// Report takes an installer's output and outcome, or returns ErrAttemptOver.
func (s *Store) Report(ctx context.Context, report *v1.ReportRequest) error {
	id := report.GetAttemptId()
	return s.inAttempt(ctx, id, func(r *lockedRun, attempt db.ReadAttemptRow) error {
		if attempt.PublicKey == nil {
			return ErrAttemptOver
		}
		if report.GetSequence() <= attempt.Sequence {
			return nil
		}
		var chunks []*v1.LogChunk
		for _, line := range report.GetLines() {
			chunks = append(chunks, &v1.LogChunk{
				Stream:   "stdout",
				Source:   SourceInstaller,
				Data:     []byte(line.GetText() + "\n"),
				Progress: line.GetProgress(),
			})
		}
		r.appendLogs(chunks)
		if report.GetOverwritingOs() {
			lifecycle.LoseOS(r.machine.GetStatus(), r.now)
		}
		var outcome []byte
		if report.GetOutcome() != nil {
			outcome = r.encode(report.GetOutcome())
			r.holdToChecksum(ctx, attempt.Task, report.GetOutcome())
			r.emit(&v1.Event{
				Type:       "boot.installer_finished",
				ResourceId: r.run.GetMachineId(),
				MachineId:  r.run.GetMachineId(),
				RunId:      attempt.RunID,
				CustomerId: r.run.GetCustomerId(),
			})
		}
		r.save(ctx)
		return r.HearAttempt(ctx, report.GetSequence(), outcome, id)
	})
}

// inAttempt runs work under the lock that a cancel takes, so that what it confirms is true at its commit.
func (s *Store) inAttempt(ctx context.Context, id string, work func(*lockedRun, db.ReadAttemptRow) error) error {
	return s.inTx(WithActor(ctx, "installer"), func(t *tx) error {
		attempt, err := readAttempt(ctx, t.Queries, id)
		if err != nil {
			return err
		}
		r, err := t.lockRun(ctx, attempt.RunID)
		if err != nil {
			return err
		}
		// It may have ended while this waited for the lock.
		attempt, err = readAttempt(ctx, t.Queries, id)
		if err != nil {
			return err
		}
		return work(r, attempt)
	})
}

func readAttempt(ctx context.Context, q *db.Queries, id string) (db.ReadAttemptRow, error) {
	row, err := q.ReadAttempt(ctx, id)
	if errors.Is(err, pgx.ErrNoRows) {
		return row, ErrAttemptOver
	}
	return row, err
}

func hashToken(token string) []byte {
	digest := sha256.Sum256([]byte(token))
	return digest[:]
}
