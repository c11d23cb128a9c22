package auth

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/metalrun/metalrun/internal/control/unsent"
	"github.com/metalrun/metalrun/internal/fault"
)

// TenantLimits bounds what one tenant takes of one replica.
type TenantLimits struct {
	// AtOnce is how many of a tenant's calls are worked on together. The others wait their turn.
	AtOnce int
	// BytesPerSecond is what a tenant may write, after a burst of writeBurst's worth. 0 is no limit.
	BytesPerSecond int64

	mu      sync.Mutex
	tenants map[string]*tenantUsage
}

const writeBurst = 20 * time.Minute

type tenantUsage struct {
	turns chan struct{}
	// reservedBytes is the size of its requests that are not yet answered.
	reservedBytes int
	// paidUpAt is when what it has written so far will have been allowed for.
	paidUpAt time.Time
}

// usageOf is called with mu held. Only the site's admins and its issuer name tenants, so the map stays small.
func (l *TenantLimits) usageOf(tenant string) *tenantUsage {
	if l.tenants == nil {
		l.tenants = map[string]*tenantUsage{}
	}
	if l.tenants[tenant] == nil {
		l.tenants[tenant] = &tenantUsage{turns: make(chan struct{}, l.AtOnce), paidUpAt: time.Now()}
	}
	return l.tenants[tenant]
}

// InTurn does work when it is the turn of a tenant's call. The site's staff, who are "", do not wait.
// A stream first waits for room for what work will read.
func (l *TenantLimits) InTurn(ctx context.Context, tenant string, work func() error) error {
	if tenant == "" {
		return work()
	}
	return unsent.Read(ctx, func() error { return l.takeTurn(ctx, tenant, work) })
}

func (l *TenantLimits) takeTurn(ctx context.Context, tenant string, work func() error) error {
	l.mu.Lock()
	turns := l.usageOf(tenant).turns
	l.mu.Unlock()
	select {
	case turns <- struct{}{}:
		defer func() { <-turns }()
		return work()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

const (
	// maxReservedBytes bounds the requests of a tenant that wait in memory.
	maxReservedBytes = 32 << 20
	// callBytes is what each costs beside its own size.
	callBytes = 32 << 10
)

// Reserve makes room for a request until release is called, or refuses it.
func (l *TenantLimits) Reserve(tenant string, requestBytes int) (release func(), err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	usage := l.usageOf(tenant)
	size := requestBytes + callBytes
	if usage.reservedBytes+size > maxReservedBytes {
		message := "tenant " + tenant + " has too many calls waiting"
		return nil, &fault.Error{Kind: fault.ResourceExhausted, RetryAfter: time.Second, Message: message}
	}
	usage.reservedBytes += size
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		usage.reservedBytes -= size
	}, nil
}

// MayWrite says how long a tenant that has written too much must wait.
func (l *TenantLimits) MayWrite(tenant string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	wait := time.Until(l.usageOf(tenant).paidUpAt) - writeBurst
	if wait <= 0 {
		return nil
	}
	message := fmt.Sprintf("the limit for tenant %s is to write %d bytes a second", tenant, l.BytesPerSecond)
	return &fault.Error{Kind: fault.ResourceExhausted, RetryAfter: wait, Message: message}
}

// Wrote counts what a tenant has stored.
func (l *TenantLimits) Wrote(tenant string, bytes int64) {
	if l.BytesPerSecond == 0 {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	usage := l.usageOf(tenant)
	owed := max(time.Until(usage.paidUpAt), 0)
	cost := time.Duration(bytes) * time.Second / time.Duration(l.BytesPerSecond)
	usage.paidUpAt = time.Now().Add(owed + cost)
}
