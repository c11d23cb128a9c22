package events

import (
	"errors"
	"slices"
	"sync"

	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// MaxBacklog is how many events may wait for one reader.
const MaxBacklog = 20_000

// maxBacklogBytes is how much memory they may hold on to.
const maxBacklogBytes = 16 << 20

// ErrTooSlow ends a reader whose backlog is full. The events are still in the log.
var ErrTooSlow = fault.ResourceExhausted.Errorf(
	"this stream fell %d events behind; call again with the last cursor that it delivered", MaxBacklog)

// errDropped sends a reader back to the database. Large events may be another's doing, so they end no stream.
var errDropped = errors.New("events were dropped from memory")

// buffer holds events up to those limits, and past them only the reason why it has none. Its owner locks it.
type buffer struct {
	events []store.Event
	bytes  int
	// lost says why events are missing since the last take.
	lost error
}

func (b *buffer) add(event store.Event) {
	b.bytes += event.Size
	switch {
	case b.lost != nil:
	case len(b.events) == MaxBacklog:
		b.discard(ErrTooSlow)
	case b.bytes > maxBacklogBytes:
		b.discard(errDropped)
	default:
		b.events = append(b.events, event)
	}
}

func (b *buffer) discard(why error) {
	b.events = nil
	b.lost = why
}

func (b *buffer) take() (taken []store.Event, lost error) {
	old := *b
	*b = buffer{}
	return old.events, old.lost
}

// inbox holds events between the feed, which must not wait, and a lane.
type inbox struct {
	ready loop.Signal

	mu     sync.Mutex
	buffer buffer
}

func newInbox() *inbox { return &inbox{ready: loop.NewSignal()} }

func (in *inbox) add(event store.Event) {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.buffer.add(event)
	in.ready.Raise()
}

// take empties the inbox, and reports whether events have been lost since the last take.
func (in *inbox) take() (taken []store.Event, overflowed bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	taken, lost := in.buffer.take()
	return taken, lost != nil
}

// backlog holds the events that one stream wants, between a lane, which must not wait, and that stream.
type backlog struct {
	ready loop.Signal

	mu     sync.Mutex
	buffer buffer
	// passed is a seq up to which the reader has taken all that it wants.
	passed int64
	// since is how much the lane had dealt when the buffer was last empty.
	since int
}

func newBacklog() *backlog { return &backlog{ready: loop.NewSignal()} }

func (b *backlog) add(event store.Event) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.buffer.add(event)
	b.ready.Raise()
}

// pass notes that nothing more is to come up to a seq. It wakes nobody.
func (b *backlog) pass(seq int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.buffer.events) == 0 && b.buffer.lost == nil {
		b.passed = seq
	}
}

// drop tells the reader that it has missed events.
func (b *backlog) drop() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.buffer.discard(errDropped)
	b.ready.Raise()
}

// fallenBehind reports whether the lane has dealt out too much since the oldest event that waits here. It is called at
// the start of each batch, with what the lane had dealt before that, and has now.
func (b *backlog) fallenBehind(before, now int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.buffer.events) == 0 {
		b.since = before
	}
	return b.buffer.lost == nil && now-b.since > maxBacklogBytes
}

// nextSize is that of the oldest events, up to the one that passes a limit.
func (b *backlog) nextSize(limit int) int {
	b.mu.Lock()
	defer b.mu.Unlock()
	size := 0
	for _, event := range b.buffer.events {
		if size >= limit {
			break
		}
		size += event.Size
	}
	return size
}

// take returns the oldest events that fit a size. The others stay where they can still be dropped.
func (b *backlog) take(size int) (taken []store.Event, passed int64, lost error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.buffer.lost != nil || b.buffer.bytes <= size {
		taken, lost = b.buffer.take()
		return taken, b.passed, lost
	}
	events := b.buffer.events
	count := 0
	for ; events[count].Size <= size; count++ {
		size -= events[count].Size
	}
	taken = slices.Clone(events[:count])
	clear(events[:count])
	b.buffer.events = events[count:]
	b.buffer.bytes -= store.SizeOf(taken)
	b.ready.Raise()
	return taken, b.passed, nil
}
