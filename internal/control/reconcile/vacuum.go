package reconcile

import (
	"context"
	"log/slog"
	"time"

	"github.com/metalrun/metalrun/internal/control/events"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// Vacuum keeps claims and the relay quick under load. Both walk over the rows that were deleted before them,
// and autovacuum comes by only once a minute.
func Vacuum(ctx context.Context, s *store.Store, feed *events.Feed, log *slog.Logger) {
	const eventsBetween = 10_000
	due, stop := feed.Signal(func(event store.Event) bool { return event.Seq%eventsBetween == 0 })
	defer stop()
	loop.Loop{Name: "vacuum", Every: time.Hour, Wake: due, Timeout: time.Minute}.Run(ctx, log, s.VacuumQueues)
}
