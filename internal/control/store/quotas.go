package store

import (
	"context"

	"github.com/metalrun/metalrun/internal/fault"
)

// Quotas bound what each tenant may store. 0 is no limit.
type Quotas struct {
	// Rollouts counts those that have not ended.
	Rollouts  int64 `yaml:"rollouts"`
	Plans     int64 `yaml:"plans"`
	PlanBytes int64 `yaml:"plan_bytes"`
	// RunBytesPerSecond is for the events and logs of its runs and rollouts.
	RunBytesPerSecond int64 `yaml:"run_bytes_per_second"`
}

func exceeds(amount, quota int64) bool { return quota > 0 && amount > quota }

func (t *tx) checkRolloutQuota(ctx context.Context, quotas Quotas) error {
	tenant := TenantOf(ctx)
	if tenant == "" {
		return nil
	}
	t.deferErr(t.LockQuotas(ctx, tenant))
	count, err := t.CountUnfinishedRollouts(ctx, tenant)
	if err != nil {
		return err
	}
	if exceeds(count+1, quotas.Rollouts) {
		return fault.ResourceExhausted.Errorf("the quota of a tenant is %d rollouts that have not ended; cancel some", quotas.Rollouts)
	}
	return nil
}

// checkPlanQuota counts the tenant's plans with those that the transaction has added.
func (t *tx) checkPlanQuota(ctx context.Context, quotas Quotas) error {
	tenant := TenantOf(ctx)
	if tenant == "" {
		return nil
	}
	t.deferErr(t.LockQuotas(ctx, tenant))
	stored, err := t.MeasurePlans(ctx, tenant)
	if err != nil {
		return err
	}
	if exceeds(stored.Plans, quotas.Plans) || exceeds(stored.Bytes, quotas.PlanBytes) {
		return fault.ResourceExhausted.Errorf("the quota of a tenant is %d plans, of %d bytes in all; delete some",
			quotas.Plans, quotas.PlanBytes)
	}
	return nil
}
