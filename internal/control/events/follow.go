package events

import (
	"context"
	"errors"
	"slices"

	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/control/unsent"
	"github.com/metalrun/metalrun/internal/fault"
)

// ErrPruned means that the events after a cursor are gone.
var ErrPruned = fault.OutOfRange.Errorf("the cursor is older than the events that are kept; start again without one")

// Now returns the seq after which come the changes made from now on.
func (f *Feed) Now(ctx context.Context) (int64, error) {
	if err := f.store.Relay(ctx); err != nil {
		return 0, err
	}
	head, err := f.store.Head(ctx)
	if err != nil {
		return 0, err
	}
	return head.Seq, nil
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

// Follow sends each matching event after a seq that the caller may see, in order and once, until ctx ends or
// send fails. It reads the database only to catch up with the feed. A slow match delays only this caller.
func (f *Feed) Follow(ctx context.Context, after int64, match func(store.Event) bool, send func(store.Event) error) error {
	unsent.Release(ctx)
	own, leave := f.laneOf(store.CallerOf(ctx))
	defer leave()
	r := &follower{feed: f, lane: own, after: after, match: match, send: send, rewound: f.nextRewind()}
	for {
		err := r.follow(ctx)
		if !errors.Is(err, errDropped) {
			return err
		}
	}
}

// follower is one call of Follow.
type follower struct {
	feed *Feed
	lane *lane
	// after is the seq up to which all is sent.
	after   int64
	match   func(store.Event) bool
	send    func(store.Event) error
	rewound <-chan struct{}
}

func (r *follower) follow(ctx context.Context) error {
	// A long way is covered before joining, so that the backlog does not fill meanwhile.
	if err := r.catchUp(ctx); err != nil {
		return err
	}
	waiting := newBacklog()
	leave := r.lane.join(waiting, r.match)
	defer leave()
	if err := r.catchUp(ctx); err != nil {
		return err
	}
	for {
		unsent.Release(ctx)
		select {
		case <-waiting.ready:
		case <-r.rewound:
			return fault.OutOfRange.Errorf("the event log has gone back, as after a restore; start again without a cursor")
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		size := waiting.nextSize(r.lane.pieceBytes())
		if err := unsent.Await(ctx, size); err != nil {
			return err
		}
		batch, passed, err := waiting.take(size)
		r.after = max(r.after, passed)
		if err != nil {
			return err
		}
		if err := r.deliver(batch); err != nil {
			return err
		}
	}
}

func (r *follower) deliver(batch []store.Event) error {
	for _, event := range batch {
		if event.Seq <= r.after {
			continue
		}
		if err := r.send(event); err != nil {
			return err
		}
		r.after = event.Seq
	}
	return nil
}

// catchUp sends from the database what the feed has passed.
func (r *follower) catchUp(ctx context.Context) error {
	through := r.feed.position()
	for r.after < through {
		var matched []store.Event
		var reached int64
		err := unsent.Read(ctx, func() (err error) {
			matched, reached, err = r.read(ctx, through)
			unsent.Note(ctx, store.SizeOf(matched))
			return err
		})
		if err != nil {
			return err
		}
		if err := r.deliver(matched); err != nil {
			return err
		}
		r.after = reached
	}
	return nil
}

// read returns the events of one batch that match, and the seq up to which it has looked.
func (r *follower) read(ctx context.Context, through int64) (matched []store.Event, reached int64, err error) {
	select {
	case r.lane.reading <- struct{}{}:
		defer func() { <-r.lane.reading }()
	case <-ctx.Done():
		return nil, 0, context.Cause(ctx)
	}
	batch, err := r.feed.store.ReadEvents(ctx, r.after, through)
	if err != nil {
		return nil, 0, err
	}
	// A tenant's events have gaps, so one does not show that any were pruned.
	if len(batch) == 0 || batch[0].Seq != r.after+1 {
		if err := r.feed.CheckCursor(ctx, r.after); err != nil {
			return nil, 0, err
		}
	}
	reached = through
	if store.MayHaveMore(batch) {
		reached = batch[len(batch)-1].Seq
	}
	matched = slices.DeleteFunc(batch, func(event store.Event) bool { return !r.match(event) })
	return matched, reached, nil
}
