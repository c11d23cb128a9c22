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
		runType, err := lifecycle.ParseRunType(req.GetType())
		if err != nil {
			return nil, fault.Invalid("type", "%v", err)
		}
		req.Type = runType
	}
	return withFreshImages(ctx, s.API, func() (*v1.Run, error) { return s.Store.StartRun(ctx, req, s.Site) })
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
	match := func(event store.Event) bool {
		return event.GetRun() != nil && wanted.Match(event.GetRun())
	}
	send := func(event store.Event, cursor string) error {
		return stream.Send(&v1.RunEvent{Ts: event.GetTs(), Snapshot: event.GetRun(), Message: event.GetMessage(), Cursor: cursor})
	}

	start, err := s.startOfRunWatch(ctx, req.GetCursor())
	if err != nil {
		return err
	}
	point := start.point
	var active []store.Event
	if start.inFirstPart {
		err := s.TenantLimits.InTurn(ctx, store.TenantOf(ctx), func() error {
			all, err := s.Store.ActiveRunsAsOf(ctx, point, start.sent)
			if err != nil {
				return err
			}
			active = slices.DeleteFunc(all, func(event store.Event) bool { return !match(event) })
			return nil
		})
		if err != nil {
			return err
		}
	}

	cursor := cmp.Or(req.GetCursor(), fmt.Sprintf("%d.0", point))
	if err := announce(stream, cursor); err != nil {
		return err
	}
	for _, event := range active {
		if err := send(event, fmt.Sprintf("%d.%d", point, event.Seq)); err != nil {
			return err
		}
	}
	return s.Feed.Follow(ctx, point, match, func(event store.Event) error { return send(event, event.GetCursor()) })
}

// runWatchStart is what a cursor of WatchRuns stands for.
type runWatchStart struct {
	point       int64
	inFirstPart bool
	// sent is the seq of the last active run that the client has, in the first part.
	sent int64
}

func (s runService) startOfRunWatch(ctx context.Context, cursor string) (runWatchStart, error) {
	if cursor == "" {
		point, err := s.Feed.Now(ctx)
		return runWatchStart{point: point, inFirstPart: true}, err
	}
	pointText, sentText, inFirstPart := strings.Cut(cursor, ".")
	point, err := parseSeq(pointText)
	if err != nil {
		return runWatchStart{}, err
	}
	if err := s.Feed.CheckCursor(ctx, point); err != nil {
		return runWatchStart{}, err
	}
	if !inFirstPart {
		return runWatchStart{point: point}, nil
	}
	sent, err := parseSeq(sentText)
	if err != nil {
		return runWatchStart{}, err
	}
	return runWatchStart{point: point, inFirstPart: true, sent: sent}, nil
}

func (s runService) StreamRunLogs(req *v1.StreamRunLogsRequest, stream grpc.ServerStreamingServer[v1.LogChunk]) error {
	ctx := stream.Context()
	cursor := cmp.Or(req.GetCursor(), "0")
	after, err := parseSeq(cursor)
	if err != nil {
		return err
	}
	changed, stop := s.Feed.Signal(func(event store.Event) bool { return event.GetRunId() == req.GetRunId() })
	defer stop()

	for first := true; ; first = false {
		var chunks []*v1.LogChunk
		var done bool
		err := s.TenantLimits.InTurn(ctx, store.TenantOf(ctx), func() (err error) {
			chunks, done, err = s.Store.Logs(ctx, req.GetRunId(), after)
			return err
		})
		if err != nil {
			return err
		}
		if first {
			if err := announce(stream, cursor); err != nil {
				return err
			}
		}
		for _, chunk := range chunks {
			if err := stream.Send(chunk); err != nil {
				return err
			}
		}
		after += int64(len(chunks))

		if done {
			return nil
		}
		if len(chunks) > 0 {
			continue
		}
		if err := loop.Pause(ctx, time.Minute, changed); err != nil {
			return err
		}
	}
}
