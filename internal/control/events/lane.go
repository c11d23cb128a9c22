package events

import (
	"maps"
	"math"
	"sync"

	"github.com/metalrun/metalrun/internal/control/store"
)

// lane runs the filters of one caller's streams, one at a time and outside the feed's lock. However costly
// they are, they take one core at most, and hold up no other caller. All tokens of a tenant are one caller.
type lane struct {
	inbox *inbox
	// bounded is for a tenant. All its backlogs together hold no more than one may: they share their events, and none
	// keeps one after the lane has dealt out that much more. dealt counts those bytes.
	bounded bool
	dealt   int
	// reading is held by a stream while it reads and filters a batch from the database.
	reading chan struct{}
	// users is guarded by the feed's lanesMu.
	users int
	stop  func()

	mu      sync.Mutex
	readers map[*backlog]func(store.Event) bool
}

// laneOf returns a caller's lane, which lasts until each who asked for it has left.
func (f *Feed) laneOf(caller store.Caller) (own *lane, leave func()) {
	if caller.Tenant != "" {
		caller.Name = ""
	}
	f.lanesMu.Lock()
	defer f.lanesMu.Unlock()
	if f.lanes[caller] == nil {
		f.lanes[caller] = f.startLane(caller.Tenant)
	}
	own = f.lanes[caller]
	own.users++
	return own, func() {
		f.lanesMu.Lock()
		defer f.lanesMu.Unlock()
		own.users--
		if own.users == 0 {
			own.stop()
			delete(f.lanes, caller)
		}
	}
}

func (f *Feed) startLane(tenant string) *lane {
	l := &lane{inbox: newInbox(), reading: make(chan struct{}, 1), readers: map[*backlog]func(store.Event) bool{}}
	l.bounded = tenant != ""
	_, untap := f.Tap(func(event store.Event) {
		if event.IsFor(tenant) {
			l.inbox.add(event)
		}
	})
	stopped := make(chan struct{})
	l.stop = func() {
		untap()
		close(stopped)
	}
	go func() {
		for {
			select {
			case <-l.inbox.ready:
				l.dispatch()
			case <-stopped:
				return
			}
		}
	}()
	return l
}

// join adds to a backlog each matching event that the feed publishes from now on, and perhaps some before.
func (l *lane) join(waiting *backlog, match func(store.Event) bool) (leave func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.readers[waiting] = match
	return func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		delete(l.readers, waiting)
	}
}

// slotBytes is what an event costs in each backlog, beside the event itself.
const slotBytes = 64

// pieceBytes is about how much a stream takes of its backlog at once.
func (l *lane) pieceBytes() int {
	if l.bounded {
		return 256 << 10
	}
	return math.MaxInt
}

func (l *lane) dispatch() {
	// The batch is taken first, so that it holds nothing that is owed to a reader who joins later.
	batch, overflowed := l.inbox.take()
	l.mu.Lock()
	readers := maps.Clone(l.readers)
	l.mu.Unlock()
	before := l.dealt
	l.dealt += store.SizeOf(batch)
	for waiting, match := range readers {
		if overflowed || (l.bounded && waiting.fallenBehind(before, l.dealt)) {
			waiting.drop()
		}
		for _, event := range batch {
			if match(event) {
				waiting.add(event)
				l.dealt += slotBytes
			}
		}
		if len(batch) > 0 {
			waiting.pass(batch[len(batch)-1].Seq)
		}
	}
}
