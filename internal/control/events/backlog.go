package events

import (
	"errors"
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
var ErrTooSlow = fault.ResourceExhausted.Errorf("this stream fell %d events behind; call again with the last cursor that it delivered", MaxBacklog)

// errDropped sends a reader back to the database. Large events may be another's doing, so they end no stream.
var errDropped = errors.New("events were dropped from memory")

// backlog holds events between a writer that must not wait and one reader.
type backlog struct {
	ready loop.Signal

	mu     sync.Mutex
	events []store.Event
	bytes  int
	// lost says why events are missing since the last take.
	lost error
	// passed is a seq up to which the reader has taken all that it wants.
	passed int64
}

func newBacklog() *backlog { return &backlog{ready: loop.NewSignal()} }

func (b *backlog) add(event store.Event) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.bytes += event.Size
	switch {
	case b.lost != nil:
	case len(b.events) == MaxBacklog:
		b.events, b.lost = nil, ErrTooSlow
	case b.bytes > maxBacklogBytes:
		b.events, b.lost = nil, errDropped
	default:
		b.events = append(b.events, event)
	}
	b.ready.Raise()
}

// pass notes that nothing more is to come up to a seq. It wakes nobody.
func (b *backlog) pass(seq int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.events) == 0 && b.lost == nil {
		b.passed = seq
	}
}

// drop tells the reader that it has missed events.
func (b *backlog) drop() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.events, b.lost = nil, errDropped
	b.ready.Raise()
}

func (b *backlog) take() (taken []store.Event, passed int64, lost error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	taken, lost = b.events, b.lost
	b.events, b.bytes, b.lost = nil, 0, nil
	return taken, b.passed, lost
}
