// Package gate keeps drivers from overwhelming a BMC or locking its account: it lets one operation
// through at a time, and remembers refused logins.
package gate

import (
	"context"
	"crypto/sha256"
	"sync"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// A refused login is not tried again for this long, by a step and by a probe. BMCs lock an account, or
// block an address, after a few failures in a row.
const (
	StepHoldOff  = time.Minute
	ProbeHoldOff = 30 * time.Minute
)

// Set has a gate for each BMC. The zero value is ready for use.
type Set struct {
	mu     sync.Mutex
	byHost map[string]*Gate
}

// Gate is the turn to talk to one BMC.
type Gate struct {
	turn  chan struct{}
	users int

	// The rest belongs to whoever has the turn.
	lastRequest time.Time
	refused     map[[sha256.Size]byte]time.Time
}

// Enter waits for the turn, which lasts until leave is called.
func (s *Set) Enter(ctx context.Context, host string) (_ *Gate, leave func(), err error) {
	g := s.addUser(host)
	select {
	case g.turn <- struct{}{}:
	case <-ctx.Done():
		s.dropUser(host, g)
		return nil, nil, context.Cause(ctx)
	}
	leave = func() {
		<-g.turn
		s.dropUser(host, g)
	}
	return g, leave, nil
}

func (s *Set) addUser(host string) *Gate {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byHost == nil {
		s.byHost = map[string]*Gate{}
	}
	g := s.byHost[host]
	if g == nil {
		g = &Gate{turn: make(chan struct{}, 1), refused: map[[sha256.Size]byte]time.Time{}}
		s.byHost[host] = g
	}
	g.users++
	return g
}

// dropUser keeps nothing for a BMC that is idle and takes its login.
func (s *Set) dropUser(host string, g *Gate) {
	s.mu.Lock()
	defer s.mu.Unlock()
	g.users--
	if g.users == 0 && len(g.refused) == 0 {
		delete(s.byHost, host)
	}
}

// Len is how many BMCs the set keeps something for.
func (s *Set) Len() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.byHost)
}

// Pace waits before a request: for atLeast, and until the last one is 20 ms old.
func (g *Gate) Pace(ctx context.Context, atLeast time.Duration) error {
	untilDue := 20*time.Millisecond - time.Since(g.lastRequest)
	err := loop.Pause(ctx, max(atLeast, untilDue), nil)
	g.lastRequest = time.Now()
	return err
}

// RefusedAt returns when the BMC last refused a login, or the zero time if it has taken it since.
func (g *Gate) RefusedAt(login *v1.Credential) time.Time { return g.refused[digest(login)] }

// Note records whether the BMC took a login.
func (g *Gate) Note(login *v1.Credential, taken bool) {
	if taken {
		delete(g.refused, digest(login))
		return
	}
	g.refused[digest(login)] = time.Now()
}

func digest(login *v1.Credential) [sha256.Size]byte {
	return sha256.Sum256([]byte(login.GetUsername() + "\x00" + login.GetPassword()))
}
