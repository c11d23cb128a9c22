package store

import (
	"context"
	"time"
)

// Prune deletes the runs that ended longer ago than keep, with their logs, and rollouts, scans and events as old.
func (s *Store) Prune(ctx context.Context, keep time.Duration) error {
	const batch = 1000
	now, err := s.q.Now(ctx)
	if err != nil {
		return err
	}
	before := now.Add(-keep)
	for more := true; more; {
		oldRuns, err := s.q.PruneRuns(ctx, idAt("run", before), before, batch)
		if err != nil {
			return err
		}
		oldEvents, err := s.q.PruneEvents(ctx, before, batch)
		if err != nil {
			return err
		}
		more = oldRuns == batch || oldEvents == batch
	}

	// Neither depends on the other, so both are tried.
	rolloutsErr := s.q.PruneRollouts(ctx, before)
	scansErr := s.q.PruneScans(ctx, before)
	if rolloutsErr != nil {
		return rolloutsErr
	}
	return scansErr
}

// ForgetGone drops the edges that have not reported for a week, the counts of callers that are idle, and what
// images have left behind.
func (s *Store) ForgetGone(ctx context.Context) error {
	// Neither depends on the other, so both are tried.
	edgesErr := s.q.ForgetGoneEdges(ctx)
	callersErr := s.q.ForgetIdleCallers(ctx)
	if edgesErr != nil {
		return edgesErr
	}
	if callersErr != nil {
		return callersErr
	}
	return s.forgetImageLeftovers(ctx)
}
