package reconcile

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"github.com/metalrun/metalrun/internal/control/publish"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// Retention deletes runs, logs and events older than keep, unless that is 0, and forgets edges that are
// long gone. It returns when ctx ends.
func Retention(ctx context.Context, s *store.Store, keep time.Duration, hasNATS bool, log *slog.Logger) {
	every := min(cmp.Or(keep, time.Hour), 10*time.Minute)
	loop.Loop{Name: "retention", Every: every}.Run(ctx, log, func(ctx context.Context) error {
		if err := s.ForgetGone(ctx); err != nil {
			return err
		}
		if keep == 0 {
			return nil
		}
		// A NATS that the site no longer has must not keep events for ever.
		if !hasNATS {
			if err := s.EndDelivery(ctx, publish.Delivery); err != nil {
				return err
			}
		}
		return s.Prune(ctx, keep)
	})
}
