package client

import (
	"context"
	"crypto/rand"
	"iter"
	"strconv"
	"strings"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// NewRequestID returns an idempotency key.
func NewRequestID() string { return strings.ToLower(rand.Text()) }

// StartRun starts a run, and retries while the API is unavailable. It makes a request_id if the request
// has none, so the retries cannot start a second run.
func (c *Client) StartRun(ctx context.Context, req *v1.StartRunRequest) (*v1.Run, error) {
	if req.GetRequestId() == "" {
		req = proto.CloneOf(req)
		req.RequestId = NewRequestID()
	}
	return Retry(ctx, func() (*v1.Run, error) { return c.Runs.StartRun(ctx, req) })
}

// WatchRuns yields the events of the matching runs, from a cursor or from those active now. It resumes
// by itself when a connection breaks. An error is the last thing that it yields.
func (c *Client) WatchRuns(ctx context.Context, filter, cursor string) iter.Seq2[*v1.RunEvent, error] {
	open := func(ctx context.Context, cursor string) (grpc.ServerStreamingClient[v1.RunEvent], error) {
		return c.Runs.WatchRuns(ctx, &v1.WatchRunsRequest{Filter: filter, Cursor: cursor})
	}
	return resume(ctx, cursor, (*v1.RunEvent).GetCursor, open)
}

// WatchEvents yields the matching events, from a cursor or from now, and resumes as WatchRuns does.
func (c *Client) WatchEvents(ctx context.Context, filter, cursor string) iter.Seq2[*v1.Event, error] {
	open := func(ctx context.Context, cursor string) (grpc.ServerStreamingClient[v1.Event], error) {
		return c.Events.WatchEvents(ctx, &v1.WatchEventsRequest{Filter: filter, Cursor: cursor})
	}
	return resume(ctx, cursor, (*v1.Event).GetCursor, open)
}

// WatchRollout yields each change to a rollout, and ends with it. It resumes as WatchRuns does.
func (c *Client) WatchRollout(ctx context.Context, rolloutID string) iter.Seq2[*v1.RolloutEvent, error] {
	open := func(ctx context.Context, cursor string) (grpc.ServerStreamingClient[v1.RolloutEvent], error) {
		return c.Rollouts.WatchRollout(ctx, &v1.WatchRolloutRequest{RolloutId: rolloutID, Cursor: cursor})
	}
	return resume(ctx, "", (*v1.RolloutEvent).GetCursor, open)
}

// WatchScan yields a scan's findings and progress, and ends with it. It resumes as WatchRuns does.
func (c *Client) WatchScan(ctx context.Context, scanID string) iter.Seq2[*v1.ScanEvent, error] {
	open := func(ctx context.Context, cursor string) (grpc.ServerStreamingClient[v1.ScanEvent], error) {
		return c.Scans.WatchScan(ctx, &v1.WatchScanRequest{ScanId: scanID, Cursor: cursor})
	}
	return resume(ctx, "", (*v1.ScanEvent).GetCursor, open)
}

// Logs yields a run's whole log and ends with the run. It resumes as WatchRuns does.
func (c *Client) Logs(ctx context.Context, runID string) iter.Seq2[*v1.LogChunk, error] {
	open := func(ctx context.Context, cursor string) (grpc.ServerStreamingClient[v1.LogChunk], error) {
		return c.Runs.StreamRunLogs(ctx, &v1.StreamRunLogsRequest{RunId: runID, Cursor: cursor})
	}
	return resume(ctx, "", (*v1.LogChunk).GetCursor, open)
}

// Wait returns a run once it has ended, in whichever phase.
func (c *Client) Wait(ctx context.Context, runID string) (*v1.Run, error) {
	return Retry(ctx, func() (*v1.Run, error) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		// The watch is open before the run is read, so its end cannot fall between the two.
		stream, err := c.Runs.WatchRuns(ctx, &v1.WatchRunsRequest{Filter: "run_id=" + strconv.Quote(runID)})
		if err != nil {
			return nil, err
		}
		_, _ = stream.Header() // a failure shows at Recv
		run, err := c.Runs.GetRun(ctx, &v1.GetRunRequest{RunId: runID})
		if err != nil {
			return nil, err
		}
		for run.GetFinishedAt() == nil {
			event, err := stream.Recv()
			if err != nil {
				return nil, err
			}
			run = event.GetSnapshot()
		}
		return run, nil
	})
}
