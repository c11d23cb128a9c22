// Package unsent bounds the bytes that one tenant's streams have read and their clients have not yet taken.
//
// A stream waits for room before it reads. While any waits, those whose clients have stopped reading are cut off.
package unsent

import (
	"context"
	"slices"
	"sync"
	"time"
)

const (
	// Limit is for all of a tenant's streams on one replica. The last to be let in may pass it.
	Limit = 16 << 20
	// allowance is what each stream may hold outside the limit, so that one with small messages never waits.
	allowance = 16 << 10
	// readBytes stands for a read of the database until its size is known.
	readBytes = 1 << 20
	// patience is how long a client may take nothing while another stream waits for its room.
	patience = time.Second
)

// Outlet is the way to a stream's client.
type Outlet interface {
	// StalledFor is how long the client has left a write unfinished.
	StalledFor() time.Duration
	// Cut ends the stream, and drops what is left of its message. It must not block.
	Cut()
}

// Ledger has an account for each tenant. The zero value is ready for use.
type Ledger struct {
	mu sync.Mutex
	// Only the site's admins and its issuer name tenants, so the map stays small.
	accounts map[string]*account
}

type account struct {
	mu      sync.Mutex
	total   int
	holders map[*stream]struct{}
	// waiting is served from its end. Streams that have stalled cannot be told from others before they are
	// tried, and a crowd of them must not stand before each that comes later.
	waiting []*stream
	// watching means that a look for stalled streams is due.
	watching bool
}

type stream struct {
	*account
	outlet Outlet
	// held and wanted are guarded by the account's mu.
	held, wanted int
	admitted     chan struct{}
	// noted is the size of the read that is under way.
	noted int
}

type streamKey struct{}

// Open returns the context for one stream of a tenant. Under any other, this package does nothing.
func (l *Ledger) Open(ctx context.Context, tenant string, outlet Outlet) context.Context {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.accounts == nil {
		l.accounts = map[string]*account{}
	}
	if l.accounts[tenant] == nil {
		l.accounts[tenant] = &account{holders: map[*stream]struct{}{}}
	}
	return context.WithValue(ctx, streamKey{}, &stream{account: l.accounts[tenant], outlet: outlet})
}

func streamOf(ctx context.Context) *stream {
	s, _ := ctx.Value(streamKey{}).(*stream)
	return s
}

// Await returns once the stream may hold so many bytes, in place of what it held before.
func Await(ctx context.Context, bytes int) error {
	s := streamOf(ctx)
	if s == nil || s.takeOrQueue(bytes) {
		return nil
	}
	select {
	case <-s.admitted:
		return nil
	case <-ctx.Done():
		s.leaveQueue()
		return context.Cause(ctx)
	}
}

// Read calls read when there is room. The stream then holds what read has passed to Note.
func Read(ctx context.Context, read func() error) error {
	s := streamOf(ctx)
	if s == nil {
		return read()
	}
	if err := Await(ctx, readBytes); err != nil {
		return err
	}
	s.noted = 0
	err := read()
	s.hold(s.noted)
	return err
}

// Note counts bytes that have been read for sending.
func Note(ctx context.Context, bytes int) {
	if s := streamOf(ctx); s != nil {
		s.noted += bytes
	}
}

// Release says that the stream holds nothing.
func Release(ctx context.Context) {
	if s := streamOf(ctx); s != nil {
		s.hold(0)
	}
}

// takeOrQueue lets a stream that has just sent one batch go on to the next, ahead of those that wait.
func (s *stream) takeOrQueue(bytes int) (taken bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.admitWaiting()
	s.setHeld(0)
	if bytes <= allowance || s.total < Limit {
		s.setHeld(bytes)
		return true
	}
	s.wanted = bytes
	s.admitted = make(chan struct{})
	s.waiting = append(s.waiting, s)
	if !s.watching {
		s.watching = true
		time.AfterFunc(0, s.cutStalled)
	}
	return false
}

func (s *stream) leaveQueue() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.waiting = slices.DeleteFunc(s.waiting, func(other *stream) bool { return other == s })
	s.setHeld(0)
	s.admitWaiting()
}

func (s *stream) hold(bytes int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.setHeld(bytes)
	s.admitWaiting()
}

// setHeld is called with mu held.
func (s *stream) setHeld(bytes int) {
	s.total -= s.held
	s.held = 0
	delete(s.holders, s)
	if bytes > allowance {
		s.held = bytes
		s.total += bytes
		s.holders[s] = struct{}{}
	}
}

// admitWaiting is called with mu held.
func (a *account) admitWaiting() {
	for len(a.waiting) > 0 && a.total < Limit {
		last := len(a.waiting) - 1
		next := a.waiting[last]
		a.waiting = slices.Delete(a.waiting, last, last+1)
		next.setHeld(next.wanted)
		close(next.admitted)
	}
}

// cutStalled repeats itself for as long as a stream waits.
func (a *account) cutStalled() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.watching = len(a.waiting) > 0
	if !a.watching {
		return
	}
	for holder := range a.holders {
		if holder.outlet.StalledFor() >= patience {
			holder.outlet.Cut()
		}
	}
	time.AfterFunc(patience/10, a.cutStalled)
}
