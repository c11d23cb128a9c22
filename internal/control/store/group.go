package store

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/metalrun/metalrun/internal/fault"
)

// txGroup lets requests of one kind share a transaction: those that arrive while one commits go into the next.
// Nothing waits for company, so an idle system is as quick as without it.
//
// A shared transaction is only a short cut. If it meets a held lock, a constraint or a lost claim, it rolls
// back, and each request runs alone and gets its own outcome.
type txGroup[Key, Row any] struct {
	store *Store
	// lock locks and reads a row for each key, in order.
	lock func(*tx, context.Context, []Key) ([]Row, error)

	mu      sync.Mutex
	waiting []*request[Key, Row]
	busy    bool
}

func newTxGroup[Key, Row any](s *Store, lock func(*tx, context.Context, []Key) ([]Row, error)) *txGroup[Key, Row] {
	return &txGroup[Key, Row]{store: s, lock: lock}
}

// rowWork is what a request does with its locked row.
type rowWork[Row any] func(context.Context, *tx, Row) error

type request[Key, Row any] struct {
	ctx context.Context
	// subject is the id of what it changes. A transaction takes one request for each.
	subject string
	key     Key
	work    rowWork[Row]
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
func (g *txGroup[Key, Row]) do(ctx context.Context, subject string, key Key, work rowWork[Row]) error {
	r := &request[Key, Row]{ctx: ctx, subject: subject, key: key, work: work, done: make(chan error, 1)}
	g.enqueue(r)

	var err error
	select {
	case err = <-r.done:
	case <-ctx.Done():
		alreadyTaken := r.taken.Swap(true)
		if !alreadyTaken {
			return context.Cause(ctx)
		}
		err = <-r.done
	}
	if errors.Is(err, errRunAlone) {
		return g.runInOwnTx(ctx, key, work)
	}
	return err
}

func (g *txGroup[Key, Row]) enqueue(r *request[Key, Row]) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.waiting = append(g.waiting, r)
	if !g.busy {
		g.busy = true
		go g.runWaiting()
	}
}

func (g *txGroup[Key, Row]) runInOwnTx(ctx context.Context, key Key, work rowWork[Row]) error {
	return g.store.inTx(ctx, func(t *tx) error {
		found, err := g.lock(t, ctx, []Key{key})
		if err != nil {
			return err
		}
		return work(ctx, t, found[0])
	})
}

// runWaiting runs batch after batch, until no request waits.
func (g *txGroup[Key, Row]) runWaiting() {
	for {
		batch := g.nextBatch()
		if len(batch) == 0 {
			return
		}
		refusals, err := g.runInSharedTx(batch)
		for i, r := range batch {
			if err != nil {
				r.done <- err
			} else {
				r.done <- refusals[i]
			}
		}
	}
}

// nextBatch returns the next requests, or none, and then the group is idle.
func (g *txGroup[Key, Row]) nextBatch() (batch []*request[Key, Row]) {
	g.mu.Lock()
	defer g.mu.Unlock()
	subjects := map[string]bool{}
	g.waiting = slices.DeleteFunc(g.waiting, func(r *request[Key, Row]) bool {
		if len(batch) == groupSize || subjects[r.subject] {
			return false
		}
		givenUp := r.taken.Swap(true)
		if !givenUp {
			batch = append(batch, r)
			subjects[r.subject] = true
		}
		return true
	})
	g.busy = len(batch) > 0
	return batch
}

// runInSharedTx runs a batch in one transaction. A request that is refused before it writes does not spoil it.
func (g *txGroup[Key, Row]) runInSharedTx(batch []*request[Key, Row]) (refusals []error, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), groupTimeout)
	defer cancel()
	refusals = make([]error, len(batch))
	committing := false
	defer func() {
		// A panic comes again in the request that caused it.
		if recover() != nil {
			err = errRunAlone
		}
	}()
	err = g.store.tryTx(ctx, "100ms", func(t *tx) error {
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
			requestCtx := withValuesOf{Context: ctx, request: context.WithoutCancel(r.ctx)}
			err := r.work(requestCtx, t, found[i])
			if err == nil {
				continue
			}
			refused := fault.KindOf(err) != 0
			hasWritten := t.writes != before
			if !refused || hasWritten {
				return err
			}
			refusals[i] = err
		}
		committing = true
		return nil
	})
	if err == nil {
		return refusals, nil
	}
	// A commit whose fate is unknown is not repeated.
	if !committing || !IsUnavailable(err) {
		return nil, errRunAlone
	}
	return nil, err
}

// withValuesOf has a request's caller and trace, and ends with the transaction.
type withValuesOf struct {
	context.Context
	request context.Context
}

func (c withValuesOf) Value(key any) any { return c.request.Value(key) }
