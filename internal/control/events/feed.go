// Package events follows the event log, once per process, and fans it out in memory.
package events

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// pollInterval bounds the delay when a notification is lost, or a writer dies before it relays.
const pollInterval = time.Second

// Feed is a process's reader of the log. It also relays what the process writes.
type Feed struct {
	store *store.Store
	log   *slog.Logger

	mu   sync.Mutex
	seq  int64
	taps map[*tap]struct{}
	// rewound is closed, and replaced, when the log turns out to have lost its end.
	rewound chan struct{}

	// lanesMu is taken before mu.
	lanesMu sync.Mutex
	lanes   map[store.Caller]*lane
}

type tap struct {
	see func(store.Event)
}

// NewFeed returns a feed that starts at the end of the log.
func NewFeed(ctx context.Context, s *store.Store, log *slog.Logger) (*Feed, error) {
	head, err := s.Head(ctx)
	if err != nil {
		return nil, err
	}
	return &Feed{
		store:   s,
		log:     log,
		seq:     head.Seq,
		taps:    map[*tap]struct{}{},
		rewound: make(chan struct{}),
		lanes:   map[store.Caller]*lane{},
	}, nil
}

// Run follows the log until ctx ends.
func (f *Feed) Run(ctx context.Context) {
	grown := loop.NewSignal()
	relay := loop.Loop{Name: "event relay", Every: pollInterval, Wake: f.store.Emitted(), Timeout: 30 * time.Second}
	listener := loop.Loop{Name: "event listener", Every: time.Second}
	reader := loop.Loop{Name: "event reader", Every: pollInterval, Wake: grown, Timeout: 10 * time.Second}

	var loops sync.WaitGroup
	defer loops.Wait()
	loops.Go(func() { relay.Run(ctx, f.log, f.store.Relay) })
	loops.Go(func() {
		listener.Run(ctx, f.log, func(ctx context.Context) error { return f.store.Listen(ctx, grown.Raise) })
	})
	reader.Run(ctx, f.log, func(ctx context.Context) error { return f.readNext(ctx, grown) })
}

// readNext publishes the next batch of the log, and raises grown if more may follow.
func (f *Feed) readNext(ctx context.Context, grown loop.Signal) error {
	read, err := f.store.Tail(ctx, f.position())
	if err != nil {
		return err
	}
	if len(read) == 0 {
		return f.checkHead(ctx)
	}
	if store.MayHaveMore(read) {
		grown.Raise()
	}
	f.publish(read)
	return nil
}

// checkHead notices a database that was restored, or failed over to a standby that was behind. The feed
// would otherwise be deaf until the log had grown back.
func (f *Feed) checkHead(ctx context.Context) error {
	head, err := f.store.Head(ctx)
	if err != nil {
		return err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if head.Seq < f.seq {
		f.log.Warn("the event log has gone back; was the database restored?", "from", f.seq, "to", head.Seq)
		close(f.rewound)
		f.rewound = make(chan struct{})
		f.seq = head.Seq
	}
	return nil
}

func (f *Feed) nextRewind() <-chan struct{} {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.rewound
}

func (f *Feed) position() int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.seq
}

func (f *Feed) publish(read []store.Event) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, event := range read {
		f.seq = event.Seq
		for t := range f.taps {
			t.see(event)
		}
	}
}

// Tap calls see with each event after the returned seq, in order, until stop is called. see must not
// block or call the feed, and must not change the event, which all taps share.
func (f *Feed) Tap(see func(store.Event)) (seq int64, stop func()) {
	t := &tap{see}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.taps[t] = struct{}{}
	return f.seq, func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.taps, t)
	}
}

// Signal returns a signal that each matching event raises, until stop is called.
func (f *Feed) Signal(match func(store.Event) bool) (signal loop.Signal, stop func()) {
	signal = loop.NewSignal()
	_, stop = f.Tap(func(event store.Event) {
		if match(event) {
			signal.Raise()
		}
	})
	return signal, stop
}
