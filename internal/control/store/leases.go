package store

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
)

// StartLease registers an executor, for ttl by the database's clock.
func (s *Store) StartLease(ctx context.Context, executor string, ttl time.Duration) error {
	return s.urgent.StartLease(ctx, executor, ttl.Seconds())
}

// RenewLease extends the lease on all that an executor holds. It returns ErrFenced if it has run out.
func (s *Store) RenewLease(ctx context.Context, executor string, ttl time.Duration) error {
	renewed, err := s.urgent.RenewLease(ctx, ttl.Seconds(), executor)
	if err != nil {
		return err
	}
	if renewed == 0 {
		return ErrFenced
	}
	return nil
}

// EndLease frees all that an executor holds.
func (s *Store) EndLease(ctx context.Context, executor string) error {
	return s.urgent.EndLease(ctx, executor)
}

// ReapLeases frees what dead executors held, and returns how many there were.
func (s *Store) ReapLeases(ctx context.Context) (int64, error) {
	return s.q.ReapLeases(ctx)
}

// TakeDuty reports whether an executor holds a duty, which it takes if it is free. It keeps the duty
// for as long as its lease.
func (s *Store) TakeDuty(ctx context.Context, duty, executor string) (bool, error) {
	if err := s.q.TakeDuty(ctx, duty, executor); err != nil {
		return false, err
	}
	owner, err := s.q.DutyOwner(ctx, duty)
	if errors.Is(err, pgx.ErrNoRows) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	return owner == executor, nil
}

// A Claim is an executor's right to write to a run. Its writes must not overlap.
type Claim struct {
	RunID, MachineID string
	Epoch            int64

	writes int64
}

// ClaimRuns gives an executor up to limit runs that have none, oldest first.
func (s *Store) ClaimRuns(ctx context.Context, executor string, limit int) ([]*Claim, error) {
	rows, err := s.q.ClaimRuns(ctx, executor, int32(limit))
	if err != nil {
		return nil, err
	}
	claims := make([]*Claim, len(rows))
	for i, row := range rows {
		claims[i] = &Claim{RunID: row.RunID, MachineID: row.MachineID, Epoch: row.Epoch}
	}
	return claims, nil
}

// ReleaseStrays frees the runs that an executor holds and is not working on, such as those of a claim
// whose reply was lost.
func (s *Store) ReleaseStrays(ctx context.Context, executor string, working []string) error {
	return s.q.ReleaseStrays(ctx, executor, working)
}
