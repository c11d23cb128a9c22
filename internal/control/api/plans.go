package api

import (
	"context"
	"maps"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
)

type planService struct {
	v1.UnimplementedPlanServiceServer
	*API
}

// maxPlanBytes keeps a plan and its event within any message.
const maxPlanBytes = 1 << 20

func (s planService) CreatePlan(ctx context.Context, req *v1.CreatePlanRequest) (*v1.Plan, error) {
	if proto.Size(req.GetPlan()) > maxPlanBytes {
		return nil, fault.Invalid("plan", "is larger than the limit of %d MiB", maxPlanBytes>>20)
	}
	if err := lifecycle.ValidatePlan(req.GetPlan()); err != nil {
		return nil, fault.Within("plan", err)
	}
	if tenant := store.TenantOf(ctx); tenant != "" {
		// A later release, or the config, may need that id for a plan of the site's.
		id := req.GetPlan().GetPlanId()
		configured := slices.Collect(maps.Values(s.Site.DefaultPlans))
		if strings.HasPrefix(id, "default-") || slices.Contains(configured, id) {
			return nil, fault.Invalid("plan.plan_id", "is kept for the site's default plans")
		}
		req.Plan.CustomerId = tenant
	}
	if err := s.Store.CreatePlan(ctx, req.GetPlan()); err != nil {
		return nil, err
	}
	return req.GetPlan(), nil
}

func (s planService) GetPlan(ctx context.Context, req *v1.GetPlanRequest) (*v1.Plan, error) {
	return s.Store.Plan(ctx, req.GetPlanId())
}

func (s planService) ListPlans(ctx context.Context, req *v1.ListPlansRequest) (*v1.ListPlansResponse, error) {
	plans, next, err := list(ctx, req, s.Store.Plans)
	return &v1.ListPlansResponse{Plans: plans, NextPageToken: next}, err
}

func (s planService) DeletePlan(ctx context.Context, req *v1.DeletePlanRequest) (*emptypb.Empty, error) {
	id := req.GetPlanId()
	for _, runType := range lifecycle.RunTypes {
		if id == s.Site.DefaultPlan(runType) || id == lifecycle.DefaultPlanID(runType) {
			return nil, fault.FailedPrecondition.Errorf("plan %s is a default plan for %s", id, runType)
		}
	}
	if slices.ContainsFunc(lifecycle.DefaultPlans(), func(plan *v1.Plan) bool { return plan.GetPlanId() == id }) {
		return nil, fault.FailedPrecondition.Errorf("plan %s is built in", id)
	}
	if err := s.Store.DeletePlan(ctx, id); err != nil {
		return nil, err
	}
	return &emptypb.Empty{}, nil
}
