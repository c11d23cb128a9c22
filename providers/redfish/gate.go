package redfish

import (
	"context"
	"crypto/sha256"
	"sync"
	"time"
)

// Gates lets one operation at a time through to each BMC, and remembers refused logins. The zero value
// is ready for use, and keeps nothing for a BMC that is idle and healthy.
type Gates struct {
	mu     sync.Mutex
	byHost map[string]*gate
}

type gate struct {
	turn  chan struct{}
	users int

	// The rest belongs to whoever has the turn.
	lastRequest time.Time
	// refused holds when each login, by its digest, was last refused.
	refused map[[sha256.Size]byte]time.Time
}

func (g *Gates) enter(ctx context.Context, host string) (_ *gate, leave func(), err error) {
	g.mu.Lock()
	if g.byHost == nil {
		g.byHost = map[string]*gate{}
	}
	at := g.byHost[host]
	if at == nil {
		at = &gate{turn: make(chan struct{}, 1), refused: map[[sha256.Size]byte]time.Time{}}
		g.byHost[host] = at
	}
	at.users++
	g.mu.Unlock()

	forget := func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if at.users--; at.users == 0 && len(at.refused) == 0 {
			delete(g.byHost, host)
		}
	}
	select {
	case at.turn <- struct{}{}:
		return at, func() { <-at.turn; forget() }, nil
	case <-ctx.Done():
		forget()
		return nil, nil, context.Cause(ctx)
	}
}
