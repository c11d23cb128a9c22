package events

import (
	"cmp"
	"context"
	"sync"

	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/loop"
	"github.com/metalrun/metalrun/internal/store"
)

// MaxBacklog is how many events may wait for one reader.
const MaxBacklog = 20_000

// ErrTooSlow ends a reader whose backlog is full. The events are still in the log.
var ErrTooSlow = fault.ResourceExhausted.Errorf("this stream fell %d events behind; call again with the last cursor that it delivered", MaxBacklog)

// ErrPruned means that the events after a cursor are gone.
var ErrPruned = fault.OutOfRange.Errorf("the cursor is older than the events that are kept; start again without one")

// Now returns the seq after which come the changes made from now on.
func (f *Feed) Now(ctx context.Context) (int64, error) {
	if err := f.store.Relay(ctx); err != nil {
		return 0, err
	}
	head, err := f.store.Head(ctx)
	return head.Seq, err
}

// CheckCursor refuses a seq that the log cannot be followed from.
func (f *Feed) CheckCursor(ctx context.Context, seq int64) error {
	head, err := f.store.Head(ctx)
	switch {
	case err != nil:
		return err
	case seq > head.Seq:
		return fault.OutOfRange.Errorf("the cursor is beyond the end of the event log; start again without one")
	case seq < head.Pruned:
		return ErrPruned
	}
	return nil
}

// Follow sends each matching event after a seq, in order and once, until ctx ends or send fails. It
// reads the database only to catch up with the feed.
func (f *Feed) Follow(ctx context.Context, after int64, match func(store.Event) bool, send func(store.Event) error) error {
	deliver := func(batch []store.Event) error {
		for _, event := range batch {
			if event.Seq > after && match(event) {
				if err := send(event); err != nil {
					return err
				}
			}
			after = max(after, event.Seq)
		}
		return nil
	}
	catchUp := func(through int64) error {
		for after < through {
			batch, err := f.store.ReadEvents(ctx, after, through)
			if err != nil {
				return err
			}
			if len(batch) == 0 || batch[0].Seq != after+1 {
				return ErrPruned
			}
			if err := deliver(batch); err != nil {
				return err
			}
		}
		return nil
	}

	rewound := f.nextRewind()
	// A long way is covered before tapping, so that the backlog does not fill meanwhile.
	if err := catchUp(f.position()); err != nil {
		return err
	}
	waiting := &backlog{match: match, ready: loop.NewSignal()}
	tapped, stop := f.Tap(waiting.add)
	defer stop()
	if err := catchUp(tapped); err != nil {
		return err
	}
	for {
		select {
		case <-waiting.ready:
		case <-rewound:
			return fault.OutOfRange.Errorf("the event log has gone back, as after a restore; start again without a cursor")
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		batch, err := waiting.take()
		if err := cmp.Or(err, deliver(batch)); err != nil {
			return err
		}
	}
}

// backlog holds the events between the feed, which must not wait, and one reader.
type backlog struct {
	match func(store.Event) bool
	ready loop.Signal

	mu       sync.Mutex
	events   []store.Event
	overflow bool
}

func (b *backlog) add(event store.Event) {
	if !b.match(event) {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.overflow = b.overflow || len(b.events) == MaxBacklog; b.overflow {
		b.events = nil
	} else {
		b.events = append(b.events, event)
	}
	b.ready.Raise()
}

func (b *backlog) take() ([]store.Event, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.overflow {
		return nil, ErrTooSlow
	}
	taken := b.events
	b.events = nil
	return taken, nil
}
