// Package loop runs background work again and again.
package loop

import (
	"context"
	"log/slog"
	"time"
)

// Signal wakes a loop. Signals that come while it is busy count as one.
type Signal chan struct{}

// NewSignal returns a signal that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never blocks.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Loop is one piece of background work.
type Loop struct {
	Name string
	// Every is the longest pause between rounds.
	Every time.Duration
	// Wake, unless nil, ends a pause early.
	Wake <-chan struct{}
	// Timeout, unless 0, bounds a round, so that a dead connection cannot stall the loop.
	Timeout time.Duration
}

// Run does rounds until ctx ends. An outage is logged when it begins and when it ends, not each round.
func (l Loop) Run(ctx context.Context, log *slog.Logger, round func(context.Context) error) {
	failing := ""
	for {
		err := l.once(ctx, round)
		switch {
		case ctx.Err() != nil:
			return
		case err != nil && err.Error() != failing:
			failing = err.Error()
			log.Warn("background loop failed and will try again", "loop", l.Name, "error", err)
		case err == nil && failing != "":
			failing = ""
			log.Info("background loop works again", "loop", l.Name)
		}
		if err := Pause(ctx, l.Every, l.Wake); err != nil {
			return
		}
	}
}

func (l Loop) once(ctx context.Context, round func(context.Context) error) error {
	if l.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, l.Timeout)
		defer cancel()
	}
	return round(ctx)
}

// Pause waits for a time or until wake, which may be nil, receives. If ctx ends, it returns the cause.
func Pause(ctx context.Context, limit time.Duration, wake <-chan struct{}) error {
	select {
	case <-time.After(limit):
	case <-wake:
	case <-ctx.Done():
	}
	return context.Cause(ctx)
}

// Poll calls check, a little less often each time, until it is done, it fails, or the time is up.
func Poll(ctx context.Context, limit time.Duration, check func() (bool, error)) (done bool, err error) {
	began := time.Now()
	pause := 200 * time.Millisecond
	for {
		done, err := check()
		if err != nil {
			return false, err
		}
		if done || time.Since(began) > limit {
			return done, nil
		}
		if err := Pause(ctx, pause, nil); err != nil {
			return false, err
		}
		pause = min(2*pause, 3*time.Second)
	}
}
