package store

import (
	"context"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
)

var plans = table[*v1.Plan]{
	noun:    "plan",
	from:    "plans",
	key:     "plan_id",
	large:   true,
	visible: "customer_id IN ('', $1)",
	fields:  textFields("plan_id", "display_name", "customer_id"),
}

// Plan returns one plan.
func (s *Store) Plan(ctx context.Context, id string) (*v1.Plan, error) {
	return plans.get(ctx, s.pool, id)
}

// Plans returns a page of plans.
func (s *Store) Plans(ctx context.Context, query Query) (Page[*v1.Plan], error) {
	return plans.list(ctx, s.pool, query)
}

// CreatePlan stores a plan. The same plan again is a no-op.
func (s *Store) CreatePlan(ctx context.Context, plan *v1.Plan) error {
	return s.inTx(ctx, func(t *tx) error {
		if err := t.createPlan(ctx, plan); err != nil {
			return err
		}
		if t.writes == 0 {
			return nil // it was there already
		}
		return t.checkPlanQuota(ctx, s.quotas)
	})
}

func (t *tx) createPlan(ctx context.Context, plan *v1.Plan) error {
	id := plan.GetPlanId()
	stored, err := plans.get(unscoped(ctx), t, id)
	if fault.KindOf(err) == fault.NotFound {
		return t.insertPlan(ctx, plan)
	}
	if err != nil {
		return err
	}
	if !proto.Equal(stored, plan) {
		return fault.AlreadyExists.Errorf("the plan_id %s is taken, and plans never change; use a new plan_id", id)
	}
	return nil
}

func (t *tx) insertPlan(ctx context.Context, plan *v1.Plan) error {
	id := plan.GetPlanId()
	t.emit(&v1.Event{Type: "plan.created", ResourceId: id, CustomerId: plan.GetCustomerId(), Snapshot: &v1.Event_Plan{Plan: plan}})
	return t.InsertPlan(ctx, db.InsertPlanParams{
		PlanID:      id,
		Record:      t.encode(plan),
		DisplayName: plan.GetDisplayName(),
		Uses:        planUses(plan),
		CustomerID:  plan.GetCustomerId(),
	})
}

// DeletePlan removes a plan that no run refers to.
func (s *Store) DeletePlan(ctx context.Context, id string) error {
	err := s.inTx(ctx, func(t *tx) error {
		plan, err := plans.get(ctx, t, id)
		if err != nil {
			return err
		}
		if !Sees(ctx, plan.GetCustomerId()) {
			return fault.PermissionDenied.Errorf("plan %s is the site's", id)
		}
		return plans.delete(ctx, t, id, false)
	})
	if strings.HasSuffix(violatedConstraint(err), "_plan_id_fkey") {
		return fault.FailedPrecondition.Errorf("plan %s is in use by the record of a run or a rollout", id)
	}
	return err
}
