package reconcile

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/metalrun/metalrun/internal/events"
	"github.com/metalrun/metalrun/internal/loop"
	"github.com/metalrun/metalrun/internal/site"
	"github.com/metalrun/metalrun/internal/store"
)

// Rollouts advances every rollout, as soon as it or any machine changes. It returns when ctx ends.
func Rollouts(ctx context.Context, s *site.Site, feed *events.Feed, log *slog.Logger) {
	var anyActive atomic.Bool
	changed, stop := feed.Signal(func(event store.Event) bool {
		return event.GetRollout() != nil || (anyActive.Load() && event.GetMachine() != nil && event.GetMachine().GetStatus().GetActiveRunId() == "")
	})
	defer stop()
	loop.Loop{Name: "rollouts", Every: 5 * time.Second, Wake: changed, Timeout: time.Minute}.Run(ctx, log, func(ctx context.Context) error {
		began := time.Now()
		ids, err := s.Store.UnfinishedRollouts(ctx)
		anyActive.Store(len(ids) > 0)
		for _, id := range ids {
			err = errors.Join(err, s.Store.AdvanceRollout(ctx, id, s))
		}
		// A round costs more as a rollout grows, so it rests as long as it worked, and news gathers.
		return cmp.Or(err, loop.Pause(ctx, min(time.Since(began), time.Second), nil))
	})
}
