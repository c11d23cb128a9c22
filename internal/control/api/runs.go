package api

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/process/loop"
)

type runService struct {
	v1.UnimplementedRunServiceServer
	*API
}

func (s runService) StartRun(ctx context.Context, req *v1.StartRunRequest) (*v1.Run, error) {
	if req.GetType() != "" || req.GetResumeRunId() == "" {
		var err error
		if req.Type, err = lifecycle.ParseRunType(req.GetType()); err != nil {
			return nil, fault.Invalid("type", "%v", err)
		}
	}
	return s.Store.StartRun(ctx, req, s.Site)
}

func (s runService) GetRun(ctx context.Context, req *v1.GetRunRequest) (*v1.Run, error) {
	return s.Store.Run(ctx, req.GetRunId())
}

func (s runService) ListRuns(ctx context.Context, req *v1.ListRunsRequest) (*v1.ListRunsResponse, error) {
	runs, next, err := list(ctx, req, s.Store.Runs)
	return &v1.ListRunsResponse{Runs: runs, NextPageToken: next}, err
}

func (s runService) CancelRun(ctx context.Context, req *v1.CancelRunRequest) (*v1.Run, error) {
	return s.Store.CancelRun(ctx, req.GetRunId())
}

// WatchRuns has two parts: the runs that were active at a point in the log, and the log after it. A
// cursor in the first part is "POINT.SEQ", and one in the second "SEQ".
func (s runService) WatchRuns(req *v1.WatchRunsRequest, stream grpc.ServerStreamingServer[v1.RunEvent]) error {
	ctx := stream.Context()
	wanted, err := filter.Parse(req.GetFilter(), store.RunFields)
	if err != nil {
		return err
	}
	tenant := store.TenantOf(ctx)
	match := func(event store.Event) bool {
		return event.GetRun() != nil && wanted.Match(event.GetRun())
	}
	send := func(event store.Event, cursor string) error {
		return stream.Send(&v1.RunEvent{Ts: event.GetTs(), Snapshot: event.GetRun(), Message: event.GetMessage(), Cursor: cursor})
	}

	pointText, sentText, inFirstPart := strings.Cut(req.GetCursor(), ".")
	if req.GetCursor() == "" {
		sentText, inFirstPart = "0", true
	} else if _, err := parseSeq(pointText); err != nil {
		return err
	}
	point, err := s.startOfWatch(ctx, pointText)
	if err != nil {
		return err
	}
	var active []store.Event
	if inFirstPart {
		sent, err := parseSeq(sentText)
		if err != nil {
			return err
		}
		err = s.Shares.InTurn(ctx, tenant, func() (err error) {
			active, err = s.Store.ActiveRunsAsOf(ctx, point, sent)
			active = slices.DeleteFunc(active, func(event store.Event) bool { return !match(event) })
			return err
		})
		if err != nil {
			return err
		}
	}

	if err := announce(stream, cmp.Or(req.GetCursor(), fmt.Sprintf("%d.0", point))); err != nil {
		return err
	}
	for _, event := range active {
		if err := send(event, fmt.Sprintf("%d.%d", point, event.Seq)); err != nil {
			return err
		}
	}
	return s.Feed.Follow(ctx, point, match, func(event store.Event) error { return send(event, event.GetCursor()) })
}

func (s runService) StreamRunLogs(req *v1.StreamRunLogsRequest, stream grpc.ServerStreamingServer[v1.LogChunk]) error {
	ctx, cursor := stream.Context(), cmp.Or(req.GetCursor(), "0")
	after, err := parseSeq(cursor)
	if err != nil {
		return err
	}
	changed, stop := s.Feed.Signal(func(event store.Event) bool { return event.GetRunId() == req.GetRunId() })
	defer stop()

	for first := true; ; first = false {
		var chunks []*v1.LogChunk
		var done bool
		err := s.Shares.InTurn(ctx, store.TenantOf(ctx), func() (err error) {
			chunks, done, err = s.Store.Logs(ctx, req.GetRunId(), after)
			return err
		})
		if err == nil && first {
			err = announce(stream, cursor)
		}
		for i := 0; err == nil && i < len(chunks); i++ {
			err = stream.Send(chunks[i])
		}
		if after += int64(len(chunks)); err == nil && !done && len(chunks) == 0 {
			err = loop.Pause(ctx, time.Minute, changed)
		}
		if err != nil || done {
			return err
		}
	}
}
