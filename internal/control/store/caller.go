package store

import (
	"cmp"
	"context"
	"sync/atomic"

	"github.com/jackc/pgx/v5"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
)

// Caller is who acts under a context.
type Caller struct {
	// Name is the actor of its events.
	Name string
	// Tenant, if set, hides all that is not that customer's, from every read and every change.
	Tenant string
}

type callerKey struct{}

// WithCaller says who acts under ctx.
func WithCaller(ctx context.Context, caller Caller) context.Context {
	return context.WithValue(ctx, callerKey{}, caller)
}

type meterKey struct{}

// WithMeter has the size of each event that is made under ctx added to bytes.
func WithMeter(ctx context.Context, bytes *atomic.Int64) context.Context {
	return context.WithValue(ctx, meterKey{}, bytes)
}

// WithActor names a part of metalrun as the one that acts under ctx. It sees everything.
func WithActor(ctx context.Context, actor string) context.Context {
	return WithCaller(ctx, Caller{Name: actor})
}

// CallerOf returns who acts under ctx.
func CallerOf(ctx context.Context) Caller {
	caller, _ := ctx.Value(callerKey{}).(Caller)
	return caller
}

func actorOf(ctx context.Context) string { return cmp.Or(CallerOf(ctx).Name, "metalrun") }

// TenantOf returns the tenant that acts under ctx, or "" for the site itself.
func TenantOf(ctx context.Context) string { return CallerOf(ctx).Tenant }

// Sees reports whether the caller may know of something that belongs to a customer.
func Sees(ctx context.Context, customerID string) bool {
	tenant := TenantOf(ctx)
	return tenant == "" || tenant == customerID
}

// notFound is the error for what is not there, and the same for what a tenant may not see.
func notFound(noun, id string) error { return orNotFound(pgx.ErrNoRows, noun, id) }

// unscoped lets a check look past the caller's tenant.
func unscoped(ctx context.Context) context.Context { return WithActor(ctx, actorOf(ctx)) }

// checkClusters keeps a tenant to its own clusters, and to those of the site in which an admin has put
// the machine.
func (f *facts) checkClusters(ctx context.Context, machine *v1.Machine, ids ...string) error {
	tenant := TenantOf(ctx)
	if tenant == "" {
		return nil
	}
	for _, id := range ids {
		if id == "" {
			continue
		}
		owner, err := f.ClusterCustomer(ctx, id)
		if err != nil {
			return err
		}
		assigned := id == machine.GetSpec().GetTargetClusterRef() || id == machine.GetStatus().GetClusterId()
		if owner != tenant && (owner != "" || !assigned) {
			return fault.NotFound.Errorf("%v%s", notFound("cluster", id), clusters.hint(ctx, f.conn, id))
		}
	}
	return nil
}

// checkTenancy says why a plan may not run on a machine, for whose they or their clusters are.
func (f *facts) checkTenancy(ctx context.Context, machine *v1.Machine, plan *v1.Plan) error {
	if owner := plan.GetCustomerId(); owner != "" && owner != machine.GetSpec().GetCustomerId() {
		return fault.FailedPrecondition.Errorf("plan %s is a tenant's, and machine %s is not that tenant's",
			plan.GetPlanId(), machine.GetMachineId())
	}
	clusterIDs := append(planClusters(plan), machine.GetSpec().GetTargetClusterRef(), machine.GetStatus().GetClusterId())
	return f.checkClusters(ctx, machine, clusterIDs...)
}
