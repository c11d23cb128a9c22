package api

import (
	"cmp"
	"context"
	"time"

	"google.golang.org/grpc"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// followHistory sends the events of one resource after a cursor, and returns once the resource has ended.
func (a *API) followHistory(stream grpc.ServerStream, kind, id, cursor string, ended func(context.Context) (bool, error), send func(*v1.Event) error) error {
	ctx, cursor := stream.Context(), cmp.Or(cursor, "0")
	after, err := parseSeq(cursor)
	if err != nil {
		return err
	}
	changed, stop := a.Feed.Signal(func(event store.Event) bool { return event.GetResourceId() == id })
	defer stop()
	for first := true; ; first = false {
		// The end is read first, so that its event is among those that are read next.
		over, err := ended(ctx)
		if err == nil && first {
			err = announce(stream, cursor)
		}
		if err == nil && over {
			err = a.Store.Relay(ctx)
		}
		var history []store.Event
		if err == nil {
			err = a.Shares.InTurn(ctx, store.TenantOf(ctx), func() (err error) {
				history, err = a.Store.History(ctx, kind, id, after)
				return err
			})
		}
		for i := 0; err == nil && i < len(history); i++ {
			after, err = history[i].Seq, send(history[i].Event)
		}
		switch {
		case err != nil:
			return err
		case store.MayHaveMore(history):
		case over:
			return nil
		default:
			if err := loop.Pause(ctx, time.Minute, changed); err != nil {
				return err
			}
		}
	}
}
