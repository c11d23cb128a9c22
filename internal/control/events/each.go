package events

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// Each keeps one loop of work going for each resource of a kind, such as "cluster", until ctx ends. A loop
// starts afresh when its resource is saved, and ends when that is deleted. The others are not disturbed.
func (f *Feed) Each(
	ctx context.Context, log *slog.Logger, kind string,
	list func(context.Context) ([]string, error), work func(ctx context.Context, id string) error,
) {
	var mu sync.Mutex
	saved := map[string]bool{}
	changed, stop := f.Signal(func(event store.Event) bool {
		if event.GetType() != kind+".saved" && event.GetType() != kind+".deleted" {
			return false
		}
		mu.Lock()
		defer mu.Unlock()
		saved[event.GetResourceId()] = true
		return true
	})
	defer stop()

	running := map[string]func(){}
	defer func() {
		for _, end := range running {
			end()
		}
	}()
	supervisor := loop.Loop{Name: kind + "s", Every: time.Minute, Wake: changed}
	supervisor.Run(ctx, log, func(ctx context.Context) error {
		mu.Lock()
		restart := saved
		saved = map[string]bool{}
		mu.Unlock()
		for id := range restart {
			if end := running[id]; end != nil {
				end()
				delete(running, id)
			}
		}
		var ids []string
		err := store.Persist(ctx, func() (err error) {
			ids, err = list(ctx)
			return err
		})
		// Those that were listed before a failure are started too.
		for _, id := range ids {
			if running[id] == nil {
				running[id] = startLoop(ctx, log, kind+" "+id, func(ctx context.Context) error { return work(ctx, id) })
			}
		}
		return err
	})
}

// startLoop repeats work in the background. end stops that, and waits until it has returned.
func startLoop(ctx context.Context, log *slog.Logger, name string, work func(context.Context) error) (end func()) {
	ctx, cancel := context.WithCancel(ctx)
	var working sync.WaitGroup
	working.Go(func() {
		loop.Loop{Name: name, Every: 2 * time.Second}.Run(ctx, log, work)
	})
	return func() {
		cancel()
		working.Wait()
	}
}
