package api

import (
	"context"
	"strconv"

	"google.golang.org/grpc"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/internal/control/store"
)

type eventService struct {
	v1.UnimplementedEventServiceServer
	*API
}

func (s eventService) ListEvents(ctx context.Context, req *v1.ListEventsRequest) (*v1.ListEventsResponse, error) {
	found, next, err := list(ctx, req, s.Store.Events)
	return &v1.ListEventsResponse{Events: found, NextPageToken: next}, err
}

func (s eventService) WatchEvents(req *v1.WatchEventsRequest, stream grpc.ServerStreamingServer[v1.Event]) error {
	wanted, err := filter.Parse(req.GetFilter(), store.EventFields)
	if err != nil {
		return err
	}
	after, err := s.startOfWatch(stream.Context(), req.GetCursor())
	if err != nil {
		return err
	}
	if err := announce(stream, strconv.FormatInt(after, 10)); err != nil {
		return err
	}
	match := func(event store.Event) bool { return event.GetType() != store.RunOutput && wanted.Match(event.Event) }
	send := func(event store.Event) error { return stream.Send(event.Event) }
	return s.Feed.Follow(stream.Context(), after, match, send)
}
