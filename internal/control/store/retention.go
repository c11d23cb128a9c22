package store

import (
	"cmp"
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
	return cmp.Or(s.q.PruneRollouts(ctx, before), s.q.PruneScans(ctx, before))
}

// ForgetGone drops the edges that have not reported for a week, and the counts of callers that are idle.
func (s *Store) ForgetGone(ctx context.Context) error {
	return cmp.Or(s.q.ForgetGoneEdges(ctx), s.q.ForgetIdleCallers(ctx))
}
