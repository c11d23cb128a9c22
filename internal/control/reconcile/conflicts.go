package reconcile

import (
	"context"
	"log/slog"
	"time"

	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// Conflicts mends the IdentityConflict marks that a write could not set or clear itself. It returns when ctx ends.
func Conflicts(ctx context.Context, s *store.Store, log *slog.Logger) {
	ctx = store.WithActor(ctx, "reconciler")
	loop.Loop{Name: "identity conflicts", Every: 2 * time.Minute, Timeout: 2 * time.Minute}.Run(ctx, log, s.MarkConflicts)
}
