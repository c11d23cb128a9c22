package api

import (
	"cmp"
	"context"
	"time"

	"google.golang.org/grpc"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/control/unsent"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// followHistory sends the events of one resource after a cursor, and returns once the resource has ended.
func (a *API) followHistory(
	stream grpc.ServerStream, kind, id, cursor string, ended func(context.Context) (bool, error), send func(*v1.Event) error,
) error {
	ctx := stream.Context()
	cursor = cmp.Or(cursor, "0")
	after, err := parseSeq(cursor)
	if err != nil {
		return err
	}
	changed, stop := a.Feed.Signal(func(event store.Event) bool { return event.GetResourceId() == id })
	defer stop()
	for first := true; ; first = false {
		// The end is read first, so that its event is among those that are read next.
		over, err := ended(ctx)
		if err != nil {
			return err
		}
		if first {
			if err := announce(stream, cursor); err != nil {
				return err
			}
		}
		if over {
			if err := a.Store.Relay(ctx); err != nil {
				return err
			}
		}

		var history []store.Event
		err = a.TenantLimits.InTurn(ctx, store.TenantOf(ctx), func() (err error) {
			history, err = a.Store.History(ctx, kind, id, after)
			unsent.Note(ctx, store.SizeOf(history))
			return err
		})
		if err != nil {
			return err
		}
		for _, event := range history {
			if err := send(event.Event); err != nil {
				return err
			}
			after = event.Seq
		}

		if store.MayHaveMore(history) {
			continue
		}
		if over {
			return nil
		}
		unsent.Release(ctx)
		if err := loop.Pause(ctx, time.Minute, changed); err != nil {
			return err
		}
	}
}
