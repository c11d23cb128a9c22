package store

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
)

// The events and logs of a customer's runs and rollouts are paid for in time, at a rate. Each transaction moves
// one instant in the database on, at which the customer will have paid up. A debt holds back only what has not begun.
const (
	// With more debt than runBurst a tenant starts no run, and past outputBurst its commands' output is dropped.
	runBurst    = 20 * time.Minute
	outputBurst = 2 * runBurst
)

// debtorName shares a table with the names of callers, and is like none of them.
func debtorName(customerID string) string { return "runs of " + customerID }

// charge bills a customer for the events and logs since the transaction had written so many bytes.
func (t *tx) charge(customerID string, bytesBefore int64) {
	if customerID != "" && t.quotas.RunBytesPerSecond > 0 && t.bytes > bytesBefore {
		t.charges[customerID] += t.bytes - bytesBefore
	}
}

func (t *tx) writeCharges(ctx context.Context) {
	// One lock order for all replicas.
	for _, customerID := range slices.Sorted(maps.Keys(t.charges)) {
		bytes := t.charges[customerID]
		seconds := float64(bytes) / float64(t.quotas.RunBytesPerSecond)
		t.deferErr(t.AddDebt(ctx, debtorName(customerID), bytes, seconds))
	}
}

func (t *tx) debtOf(ctx context.Context, customerID string) (time.Duration, error) {
	if customerID == "" || t.quotas.RunBytesPerSecond == 0 {
		return 0, nil
	}
	seconds, err := t.DebtSeconds(ctx, debtorName(customerID))
	return time.Duration(seconds * float64(time.Second)), err
}

// checkRunDebt says how long a tenant whose runs have written too much must wait to start another.
func (t *tx) checkRunDebt(ctx context.Context, tenant string) error {
	debt, err := t.debtOf(ctx, tenant)
	if err != nil {
		return err
	}
	if debt <= runBurst {
		return nil
	}
	message := fmt.Sprintf("the runs of tenant %s have passed their limit of %d bytes of events and logs a second",
		tenant, t.quotas.RunBytesPerSecond)
	return &fault.Error{Kind: fault.ResourceExhausted, RetryAfter: debt - runBurst, Message: message}
}

// limitOutput ends the keeping of a run's output, if more has come and its customer is deep in debt. The run goes on.
func (r *lockedRun) limitOutput(ctx context.Context, chunks []*v1.LogChunk) error {
	isOutput := func(chunk *v1.LogChunk) bool { return chunk.GetSource() == SourceCommand }
	if r.row.LogBytes > MaxLogBytes || !slices.ContainsFunc(chunks, isOutput) {
		return nil
	}
	debt, err := r.debtOf(ctx, r.run.GetCustomerId())
	if err != nil {
		return err
	}
	if debt > outputBurst {
		r.row.LogBytes = MaxLogBytes + 1
		const notice = "\n[metalrun: log truncated here, since this customer's runs have written too much; further output is dropped]\n"
		r.appendLog(&v1.LogChunk{Stream: "stderr", Source: SourceMetalrun}, []byte(notice))
	}
	return nil
}
