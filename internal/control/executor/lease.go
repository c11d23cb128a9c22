package executor

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
)

var errLeaseLost = errors.New("the lease could not be renewed in time")

// lease is an executor's hold on its runs and duties.
//
// The database ends a lease ttl after a renewal arrives. The executor gives it up at four fifths of ttl
// after that renewal was sent, by its own monotonic clock. It therefore stops acting before another
// executor can start, and the two clocks need not agree.
type lease struct {
	id    string
	store *store.Store
	ttl   time.Duration
	// ctx ends when the lease is given up.
	ctx  context.Context
	lose context.CancelCauseFunc

	deadline atomic.Pointer[time.Time]
	renewing sync.WaitGroup
}

func startLease(ctx context.Context, s *store.Store, ttl time.Duration) (*lease, error) {
	host, _ := os.Hostname()
	l := &lease{id: fmt.Sprintf("%s-%d-%s", host, os.Getpid(), rand.Text()[:6]), store: s, ttl: ttl}
	l.extend(time.Now())
	bounded, cancel := context.WithTimeout(ctx, ttl)
	defer cancel()
	if err := s.StartLease(bounded, l.id, ttl); err != nil {
		return nil, err
	}
	l.ctx, l.lose = context.WithCancelCause(context.WithoutCancel(ctx))
	l.renewing.Go(l.renew)
	return l, nil
}

// extend moves the deadline on, after a renewal that was sent at that time.
func (l *lease) extend(sent time.Time) {
	deadline := sent.Add(l.ttl * 4 / 5)
	l.deadline.Store(&deadline)
}

func (l *lease) left() time.Duration { return time.Until(*l.deadline.Load()) }

func (l *lease) renew() {
	expiry := time.AfterFunc(l.left(), func() { l.lose(errLeaseLost) })
	defer expiry.Stop()
	pause := l.ttl / 5
	for {
		if err := loop.Pause(l.ctx, pause, nil); err != nil {
			return
		}
		if err := l.check(); err != nil {
			return
		}
		sent := time.Now()
		bounded, cancel := context.WithTimeout(l.ctx, l.ttl*2/5)
		err := l.store.RenewLease(bounded, l.id, l.ttl)
		cancel()
		switch {
		case errors.Is(err, store.ErrFenced):
			l.lose(errLeaseLost)
		case err != nil:
			pause = l.ttl / 40
		default:
			pause = l.ttl / 5
			l.extend(sent)
			expiry.Reset(l.left())
		}
	}
}

// check fails once the lease is gone. It reads the clock, because a process that was frozen runs for a
// moment before its timers fire.
func (l *lease) check() error {
	if l.left() <= 0 {
		l.lose(errLeaseLost)
	}
	return context.Cause(l.ctx)
}

// end frees what the lease holds, so that others need not wait for it to run out.
func (l *lease) end() {
	l.lose(errShutdown)
	l.renewing.Wait()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(l.ctx), 2*time.Second)
	defer cancel()
	_ = l.store.EndLease(ctx, l.id) // if this fails, it expires
}
