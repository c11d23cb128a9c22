package api

import (
	"cmp"
	"context"
	"strings"

	"google.golang.org/grpc"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
)

type rolloutService struct {
	v1.UnimplementedRolloutServiceServer
	*API
}

func checkRollout(req *v1.StartRolloutRequest) (err error) {
	if strings.TrimSpace(req.GetFilter()) == "" {
		return fault.Invalid("filter", "is required; for every machine, say machine_id=*")
	}
	if req.Type, err = lifecycle.ParseRunType(req.GetType()); err != nil {
		return fault.Invalid("type", "%v", err)
	}
	return nil
}

func (s rolloutService) StartRollout(ctx context.Context, req *v1.StartRolloutRequest) (*v1.Rollout, error) {
	if req.GetRequestId() == "" {
		return nil, fault.Invalid("request_id", "value is required")
	}
	if err := checkRollout(req); err != nil {
		return nil, err
	}
	return s.Store.StartRollout(ctx, req, s.Site)
}

func (s rolloutService) PreviewRollout(ctx context.Context, req *v1.PreviewRolloutRequest) (*v1.RolloutPreview, error) {
	if err := checkRollout(req.GetRollout()); err != nil {
		return nil, err
	}
	preview, err := s.Store.PreviewRollout(ctx, req.GetRollout(), s.Site)
	if err != nil {
		return nil, err
	}
	preview.Machines = preview.GetMachines()[:min(len(preview.GetMachines()), maxPageSize)]
	return preview, nil
}

func (s rolloutService) GetRollout(ctx context.Context, req *v1.GetRolloutRequest) (*v1.Rollout, error) {
	return s.Store.Rollout(ctx, req.GetRolloutId())
}

func (s rolloutService) ListRollouts(ctx context.Context, req *v1.ListRolloutsRequest) (*v1.ListRolloutsResponse, error) {
	rollouts, next, err := list(ctx, req, s.Store.Rollouts)
	return &v1.ListRolloutsResponse{Rollouts: rollouts, NextPageToken: next}, err
}

func (s rolloutService) ListRolloutMachines(ctx context.Context, req *v1.ListRolloutMachinesRequest) (*v1.ListRolloutMachinesResponse, error) {
	members, next, err := list(ctx, req, func(ctx context.Context, query store.Query) (store.Page[*v1.RolloutMachine], error) {
		return s.Store.RolloutMachines(ctx, req.GetRolloutId(), query)
	})
	return &v1.ListRolloutMachinesResponse{Machines: members, NextPageToken: next}, err
}

func (s rolloutService) PauseRollout(ctx context.Context, req *v1.PauseRolloutRequest) (*v1.Rollout, error) {
	return s.Store.SteerRollout(ctx, req.GetRolloutId(), v1.Rollout_PAUSED)
}

func (s rolloutService) ResumeRollout(ctx context.Context, req *v1.ResumeRolloutRequest) (*v1.Rollout, error) {
	return s.Store.SteerRollout(ctx, req.GetRolloutId(), v1.Rollout_RUNNING)
}

func (s rolloutService) CancelRollout(ctx context.Context, req *v1.CancelRolloutRequest) (*v1.Rollout, error) {
	rollout, err := s.Store.SteerRollout(ctx, req.GetRolloutId(), v1.Rollout_CANCELED)
	if err != nil || !req.GetCancelRuns() {
		return rollout, err
	}
	ids, err := s.Store.RolloutRuns(ctx, req.GetRolloutId())
	for _, id := range ids {
		// One that has just ended refuses.
		if _, cancelErr := s.Store.CancelRun(ctx, id); fault.KindOf(cancelErr) == 0 {
			err = cmp.Or(err, cancelErr)
		}
	}
	return rollout, err
}

func (s rolloutService) WatchRollout(req *v1.WatchRolloutRequest, stream grpc.ServerStreamingServer[v1.RolloutEvent]) error {
	ended := func(ctx context.Context) (bool, error) {
		rollout, err := s.Store.Rollout(ctx, req.GetRolloutId())
		return rollout.GetFinishedAt() != nil, err
	}
	return s.followHistory(stream, "rollout", req.GetRolloutId(), req.GetCursor(), ended, func(event *v1.Event) error {
		return stream.Send(&v1.RolloutEvent{Ts: event.GetTs(), Cursor: event.GetCursor(), Snapshot: event.GetRollout()})
	})
}
