package store

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/metalrun/metalrun/internal/fault"
)

// group lets requests of one kind share a transaction: those that arrive while one commits go into the next.
// Nothing waits for company, so an idle system is as quick as without it.
//
// A shared transaction is only a short cut. If it meets a held lock, a constraint or a lost claim, it rolls
// back, and each request runs alone and gets its own outcome.
type group[Key, Row any] struct {
	store *Store
	// lock locks and reads a row for each key, in order.
	lock func(*tx, context.Context, []Key) ([]Row, error)

	mu      sync.Mutex
	waiting []*request[Key, Row]
	busy    bool
}

type request[Key, Row any] struct {
	ctx context.Context
	// subject is the id of what it changes. A transaction takes one request for each.
	subject string
	key     Key
	work    func(context.Context, *tx, Row) error
	// taken is set by the transaction that takes it, or by its caller on giving up.
	taken atomic.Bool
	done  chan error
}

const (
	groupSize = 100
	// groupTimeout keeps a dead connection from holding up all requests of a kind.
	groupTimeout = 3 * time.Second
)

var errRunAlone = errors.New("the request must have a transaction of its own")

// do runs work on a locked row, and returns once that has committed. work may be called more than once.
func (g *group[Key, Row]) do(ctx context.Context, subject string, key Key, work func(context.Context, *tx, Row) error) (err error) {
	r := &request[Key, Row]{ctx: ctx, subject: subject, key: key, work: work, done: make(chan error, 1)}
	g.mu.Lock()
	if g.waiting = append(g.waiting, r); !g.busy {
		g.busy = true
		go g.drain()
	}
	g.mu.Unlock()

	select {
	case err = <-r.done:
	case <-ctx.Done():
		if !r.taken.Swap(true) {
			return context.Cause(ctx)
		}
		err = <-r.done
	}
	if errors.Is(err, errRunAlone) {
		return g.alone(ctx, key, work)
	}
	return err
}

func (g *group[Key, Row]) alone(ctx context.Context, key Key, work func(context.Context, *tx, Row) error) error {
	return g.store.inTx(ctx, func(t *tx) error {
		found, err := g.lock(t, ctx, []Key{key})
		if err != nil {
			return err
		}
		return work(ctx, t, found[0])
	})
}

func (g *group[Key, Row]) drain() {
	for batch := g.take(); len(batch) > 0; batch = g.take() {
		refusals, err := g.share(batch)
		for i, r := range batch {
			r.done <- cmp.Or(err, refusals[i])
		}
	}
}

// take returns the next requests, or none, and then the group is idle.
func (g *group[Key, Row]) take() (batch []*request[Key, Row]) {
	g.mu.Lock()
	defer g.mu.Unlock()
	subjects := map[string]bool{}
	g.waiting = slices.DeleteFunc(g.waiting, func(r *request[Key, Row]) bool {
		if len(batch) == groupSize || subjects[r.subject] {
			return false
		}
		if !r.taken.Swap(true) {
			batch, subjects[r.subject] = append(batch, r), true
		}
		return true
	})
	g.busy = len(batch) > 0
	return batch
}

// share runs a batch in one transaction. A request that is refused before it writes does not spoil it.
func (g *group[Key, Row]) share(batch []*request[Key, Row]) (refusals []error, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), groupTimeout)
	defer cancel()
	refusals = make([]error, len(batch))
	committing := false
	defer func() {
		// A panic comes again in the request that caused it. A commit whose fate is unknown is not repeated.
		if recover() != nil || (err != nil && (!committing || !IsUnavailable(err))) {
			err = errRunAlone
		}
	}()
	return refusals, g.store.tryTx(ctx, "100ms", func(t *tx) error {
		keys := make([]Key, len(batch))
		for i, r := range batch {
			keys[i] = r.key
		}
		found, err := g.lock(t, ctx, keys)
		if err != nil {
			return err
		}
		for i, r := range batch {
			before := t.writes
			t.actAs(r.ctx)
			if refusals[i] = r.work(withValuesOf{ctx, context.WithoutCancel(r.ctx)}, t, found[i]); refusals[i] != nil && (fault.KindOf(refusals[i]) == 0 || t.writes != before) {
				return refusals[i]
			}
		}
		committing = true
		return nil
	})
}

// withValuesOf has a request's caller and trace, and ends with the transaction.
type withValuesOf struct {
	context.Context
	request context.Context
}

func (c withValuesOf) Value(key any) any { return c.request.Value(key) }
