package reconcile

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/events"
	"github.com/metalrun/metalrun/internal/control/reconcile/kea"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// Kea keeps a Kea server in step with the boot tables: soon after each change, and on a timer against
// drift. It must run on one executor at a time, and returns when ctx ends.
func Kea(ctx context.Context, config kea.Config, s *store.Store, feed *events.Feed, log *slog.Logger) {
	ctx = store.WithActor(ctx, "kea")
	changed, stop := feed.Signal(func(event store.Event) bool {
		return event.Boot && (event.GetMachine() != nil || event.GetType() == "edges.sync_requested")
	})
	defer stop()

	syncer := &kea.Syncer{Config: config}
	var lastProblem string
	syncing := loop.Loop{Name: "kea", Every: cmp.Or(config.Interval, 30*time.Second), Wake: changed}
	syncing.Run(ctx, log, func(ctx context.Context) error {
		// Each sync may reload Kea, so changes get a moment to gather.
		if err := loop.Pause(ctx, 250*time.Millisecond, nil); err != nil {
			return err
		}
		var entries []*v1.BootEntry
		err := s.EachBootEntry(ctx, func(entry *v1.BootEntry) error {
			entries = append(entries, entry)
			return nil
		})
		if err != nil {
			return err
		}
		skipped, err := syncKea(ctx, syncer, s, entries)

		// A lasting problem is recorded once, and not each round.
		problem := strings.Join(skipped, "; ")
		if err != nil {
			problem = err.Error()
		}
		var recordErr error
		if problem != lastProblem && problem != "" {
			recordErr = s.Record(ctx, "kea.failed", problem)
		}
		lastProblem = problem
		return errors.Join(err, recordErr)
	})
}

// syncKea syncs once, and records an event if that changed anything. It says which machines got no reservation.
func syncKea(ctx context.Context, syncer *kea.Syncer, s *store.Store, entries []*v1.BootEntry) (skipped []string, err error) {
	result, err := syncer.Sync(ctx, entries)
	if err != nil {
		return nil, err
	}
	if result.Changed() {
		message := fmt.Sprintf("added %d reservations and removed %d", result.Added, result.Removed)
		if err := s.Record(ctx, "kea.synced", message); err != nil {
			return nil, err
		}
	}
	return result.Skipped, nil
}
