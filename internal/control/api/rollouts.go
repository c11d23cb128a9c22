package api

import (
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

// prepareRollout checks a request, and puts its type in the spelling that is stored.
func prepareRollout(req *v1.StartRolloutRequest) error {
	if strings.TrimSpace(req.GetFilter()) == "" {
		return fault.Invalid("filter", "is required; for every machine, say machine_id=*")
	}
	runType, err := lifecycle.ParseRunType(req.GetType())
	if err != nil {
		return fault.Invalid("type", "%v", err)
	}
	req.Type = runType
	return nil
}

func (s rolloutService) StartRollout(ctx context.Context, req *v1.StartRolloutRequest) (*v1.Rollout, error) {
	if req.GetRequestId() == "" {
		return nil, fault.Invalid("request_id", "value is required")
	}
	if err := prepareRollout(req); err != nil {
		return nil, err
	}
	return withFreshImages(ctx, s.API, func() (*v1.Rollout, error) { return s.Store.StartRollout(ctx, req, s.Site) })
}

func (s rolloutService) PreviewRollout(ctx context.Context, req *v1.PreviewRolloutRequest) (*v1.RolloutPreview, error) {
	if err := prepareRollout(req.GetRollout()); err != nil {
		return nil, err
	}
	preview, err := withFreshImages(ctx, s.API, func() (*v1.RolloutPreview, error) {
		return s.Store.PreviewRollout(ctx, req.GetRollout(), s.Site)
	})
	if err != nil {
		return nil, err
	}
	if len(preview.GetMachines()) > maxPageSize {
		preview.Machines = preview.GetMachines()[:maxPageSize]
	}
	return preview, nil
}

func (s rolloutService) GetRollout(ctx context.Context, req *v1.GetRolloutRequest) (*v1.Rollout, error) {
	return s.Store.Rollout(ctx, req.GetRolloutId())
}

func (s rolloutService) ListRollouts(ctx context.Context, req *v1.ListRolloutsRequest) (*v1.ListRolloutsResponse, error) {
	rollouts, next, err := list(ctx, req, s.Store.Rollouts)
	return &v1.ListRolloutsResponse{Rollouts: rollouts, NextPageToken: next}, err
}

func (s rolloutService) ListRolloutMachines(
	ctx context.Context, req *v1.ListRolloutMachinesRequest,
) (*v1.ListRolloutMachinesResponse, error) {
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
	if err != nil {
		return nil, err
	}
	if req.GetCancelRuns() {
		if err := s.cancelRuns(ctx, req.GetRolloutId()); err != nil {
			return nil, err
		}
	}
	return rollout, nil
}

// cancelRuns tries every run of a rollout, and returns the first failure.
func (s rolloutService) cancelRuns(ctx context.Context, rolloutID string) error {
	ids, err := s.Store.RolloutRuns(ctx, rolloutID)
	if err != nil {
		return err
	}
	var firstErr error
	for _, id := range ids {
		_, err := s.Store.CancelRun(ctx, id)
		if fault.KindOf(err) != 0 {
			continue // one that has just ended refuses
		}
		if firstErr == nil {
			firstErr = err
		}
	}
	return firstErr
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
