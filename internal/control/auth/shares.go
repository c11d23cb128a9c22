package auth

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/metalrun/metalrun/internal/fault"
)

// Shares bounds what one tenant takes of one replica.
type Shares struct {
	// AtOnce is how many of a tenant's calls are worked on together. The others wait their turn.
	AtOnce int
	// BytesPerSecond is what a tenant may write, after a burst of writeBurst's worth. 0 is no limit.
	BytesPerSecond int64

	mu      sync.Mutex
	tenants map[string]*share
}

const writeBurst = 20 * time.Minute

type share struct {
	turns chan struct{}
	// heldBytes is the size of its requests that are not yet answered.
	heldBytes int
	// paidUpAt is when what it has written so far will have been allowed for.
	paidUpAt time.Time
}

// of is called with mu held. Only the site's admins and its issuer name tenants, so the map stays small.
func (s *Shares) of(tenant string) *share {
	if s.tenants == nil {
		s.tenants = map[string]*share{}
	}
	if s.tenants[tenant] == nil {
		s.tenants[tenant] = &share{turns: make(chan struct{}, s.AtOnce), paidUpAt: time.Now()}
	}
	return s.tenants[tenant]
}

// InTurn does work when it is the turn of a tenant's call. The site's staff, who are "", do not wait.
func (s *Shares) InTurn(ctx context.Context, tenant string, work func() error) error {
	if tenant == "" {
		return work()
	}
	s.mu.Lock()
	turns := s.of(tenant).turns
	s.mu.Unlock()
	select {
	case turns <- struct{}{}:
		defer func() { <-turns }()
		return work()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// maxHeldBytes bounds the requests of a tenant that wait in memory. Each costs callBytes beside its own size.
const maxHeldBytes, callBytes = 32 << 20, 32 << 10

// Hold makes room for a request until release is called, or refuses it.
func (s *Shares) Hold(tenant string, requestBytes int) (release func(), err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	own, size := s.of(tenant), requestBytes+callBytes
	if own.heldBytes+size > maxHeldBytes {
		return nil, &fault.Error{Kind: fault.ResourceExhausted, RetryAfter: time.Second, Message: "tenant " + tenant + " has too many calls waiting"}
	}
	own.heldBytes += size
	return func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		own.heldBytes -= size
	}, nil
}

// MayWrite says how long a tenant that has written too much must wait.
func (s *Shares) MayWrite(tenant string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if wait := time.Until(s.of(tenant).paidUpAt) - writeBurst; wait > 0 {
		message := fmt.Sprintf("the limit for tenant %s is to write %d bytes a second", tenant, s.BytesPerSecond)
		return &fault.Error{Kind: fault.ResourceExhausted, RetryAfter: wait, Message: message}
	}
	return nil
}

// Wrote counts what a tenant has stored.
func (s *Shares) Wrote(tenant string, bytes int64) {
	if s.BytesPerSecond == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	own := s.of(tenant)
	own.paidUpAt = time.Now().Add(max(time.Until(own.paidUpAt), 0) + time.Duration(bytes)*time.Second/time.Duration(s.BytesPerSecond))
}
