package edge

import (
	"context"
	"log/slog"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/grpc"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// slowAPI stores a report a moment after it is sent, even if its sender has stopped waiting. A farewell is quick.
type slowAPI struct {
	v1.ReplicationServiceClient
	live atomic.Bool
}

func (a *slowAPI) ReportEdge(ctx context.Context, report *v1.ReportEdgeRequest, _ ...grpc.CallOption) (*v1.ReportEdgeResponse, error) {
	delay := 300 * time.Millisecond
	if report.GetLeaving() {
		delay = 0
	}
	stored := make(chan struct{})
	time.AfterFunc(delay, func() {
		a.live.Store(!report.GetLeaving())
		close(stored)
	})
	select {
	case <-stored:
		return &v1.ReportEdgeResponse{}, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func TestNoReportOvertakesTheFarewell(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		api := &slowAPI{}
		e := &edge{api: api, log: slog.New(slog.DiscardHandler), metrics: newMetrics()}
		ctx, stop := context.WithTimeout(t.Context(), 100*time.Millisecond)
		defer stop()
		newReporter(e).run(ctx)
		time.Sleep(time.Second)
		if api.live.Load() {
			t.Fatal("steps would still wait for an edge that has left")
		}
	})
}
