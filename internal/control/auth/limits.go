package auth

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// Limits bounds the calls a second of each caller, on all replicas together.
//
// Each replica admits from a bucket of its own, and a few times a second takes out of it what the others
// have admitted. A burst that is spread over N replicas can so be N times too large, and is then paid back.
type Limits struct {
	// Staff applies to each caller with no tenant, and Tenant to all callers of a tenant together. 0 is no limit.
	Staff, Tenant float64
	Counts        interface {
		AddCalls(ctx context.Context, calls map[string]int64) (totals map[string]int64, err error)
	}

	mu      sync.Mutex
	buckets map[string]*bucket
}

// burstSeconds is how much a bucket holds.
const burstSeconds = 2

type bucket struct {
	perSecond, balance float64
	filledAt, usedAt   time.Time
	// unreported counts this replica's calls since the last exchange, and total all calls up to it, or is -1.
	unreported, total int64
}

func (b *bucket) fill(now time.Time) {
	capacity := max(b.perSecond*burstSeconds, 1)
	earned := now.Sub(b.filledAt).Seconds() * b.perSecond
	b.balance = min(b.balance+earned, capacity)
	b.filledAt = now
}

// Admit counts a call, or says how long its caller must wait.
func (l *Limits) Admit(caller Caller) error {
	name := "staff " + caller.Name
	perSecond := l.Staff
	if caller.Tenant != "" {
		name = "tenant " + caller.Tenant
		perSecond = l.Tenant
	}
	// The boot path must not depend on a limit, and a caller with no token has no name.
	if perSecond == 0 || caller.Role == Edge || caller.Role == Anyone {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.buckets == nil {
		l.buckets = map[string]*bucket{}
	}
	b := l.buckets[name]
	if b == nil {
		b = &bucket{perSecond: perSecond, total: -1}
		l.buckets[name] = b
	}
	now := time.Now()
	b.usedAt = now
	b.fill(now)
	if b.balance < 1 {
		return &fault.Error{
			Kind:       fault.ResourceExhausted,
			RetryAfter: time.Duration((1 - b.balance) / perSecond * float64(time.Second)),
			Message:    fmt.Sprintf("the limit for %s is %g calls a second", name, perSecond),
		}
	}
	b.balance--
	b.unreported++
	return nil
}

// Run exchanges counts with the other replicas until ctx ends. Without the database, each limits alone.
func (l *Limits) Run(ctx context.Context, log *slog.Logger) {
	loop.Loop{Name: "rate limits", Every: 250 * time.Millisecond, Timeout: 2 * time.Second}.Run(ctx, log, l.exchange)
}

// exchange reports this replica's calls, and takes those of the others out of its buckets.
func (l *Limits) exchange(ctx context.Context) error {
	calls := l.takeUnreported()
	if len(calls) == 0 {
		return nil
	}
	totals, err := l.Counts.AddCalls(ctx, calls)
	// After a failure too, since the totals from before it can no longer be compared with.
	l.chargeForOthers(calls, totals)
	return err
}

func (l *Limits) chargeForOthers(calls, totals map[string]int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for name, own := range calls {
		b := l.buckets[name]
		total, answered := totals[name]
		if !answered {
			b.total = -1
			continue
		}
		if b.total >= 0 {
			b.fill(time.Now())
			b.balance -= float64(max(total-b.total-own, 0))
		}
		b.total = total
	}
}

// takeUnreported returns the unreported calls of each caller that is active, and forgets the others.
func (l *Limits) takeUnreported() map[string]int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	calls := map[string]int64{}
	for name, b := range l.buckets {
		if time.Since(b.usedAt) > 30*time.Second && b.balance >= 0 {
			delete(l.buckets, name)
			continue
		}
		b.fill(time.Now())
		calls[name] = b.unreported
		b.unreported = 0
	}
	return calls
}
