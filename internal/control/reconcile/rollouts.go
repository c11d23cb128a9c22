package reconcile

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/metalrun/metalrun/internal/control/events"
	"github.com/metalrun/metalrun/internal/control/providerhost"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// advanceTimeout keeps one rollout from holding up those behind it.
const advanceTimeout = 30 * time.Second

// Rollouts advances every rollout, as soon as it or one of its customer's machines changes. Each customer
// has a loop of its own, so that none waits behind another's rollouts. It returns when ctx ends.
func Rollouts(ctx context.Context, s *providerhost.Site, feed *events.Feed, log *slog.Logger) {
	created, stop := feed.Signal(func(event store.Event) bool { return event.GetType() == "rollout.created" })
	defer stop()
	var working sync.WaitGroup
	defer working.Wait()
	tenantsTurn := make(chan struct{}, 1)
	running := map[string]context.CancelFunc{}

	listing := loop.Loop{Name: "rollouts", Every: 5 * time.Second, Wake: created, Timeout: time.Minute}
	listing.Run(ctx, log, func(round context.Context) error {
		customers, err := s.Store.CustomersWithRollouts(round)
		if err != nil {
			return err
		}
		for customer, end := range running {
			if !slices.Contains(customers, customer) {
				end()
				delete(running, customer)
			}
		}
		for _, customer := range customers {
			if running[customer] != nil {
				continue
			}
			l := lane{site: s, customer: customer, turn: tenantsTurn}
			if customer == "" {
				l.turn = make(chan struct{}, 1)
			}
			own, end := context.WithCancel(ctx)
			running[customer] = end
			working.Go(func() { l.run(own, feed, log) })
		}
		return nil
	})
}

// lane advances the rollouts of one customer.
type lane struct {
	site     *providerhost.Site
	customer string
	// turn is held for one rollout at a time. Tenants share one, which they get in the order that they ask.
	turn chan struct{}
}

func (l lane) run(ctx context.Context, feed *events.Feed, log *slog.Logger) {
	changed, stop := feed.Signal(l.concerns)
	defer stop()
	name := fmt.Sprintf("rollouts of customer %q", l.customer)
	loop.Loop{Name: name, Every: 5 * time.Second, Wake: changed}.Run(ctx, log, l.round)
}

func (l lane) concerns(event store.Event) bool {
	if machine := event.GetMachine(); machine != nil {
		return event.IsFor(l.customer) && machine.GetStatus().GetActiveRunId() == ""
	}
	return event.GetRollout() != nil && event.GetCustomerId() == l.customer
}

func (l lane) round(ctx context.Context) error {
	listing, cancel := context.WithTimeout(ctx, advanceTimeout)
	defer cancel()
	ids, err := l.site.Store.RolloutsToAdvance(listing, l.customer)
	if err != nil {
		return err
	}
	var failures []error
	var owed time.Duration
	for i, id := range ids {
		worked, err := l.advance(ctx, id)
		if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", id, err))
		}
		// It rests as long as it has worked, so that others get the database, and news gathers.
		owed += worked
		if owed > 10*time.Millisecond || i == len(ids)-1 {
			if err := loop.Pause(ctx, min(owed, time.Second), nil); err != nil {
				return err
			}
			owed = 0
		}
	}
	return errors.Join(failures...)
}

func (l lane) advance(ctx context.Context, id string) (worked time.Duration, err error) {
	l.turn <- struct{}{}
	defer func() { <-l.turn }()
	ctx, cancel := context.WithTimeout(ctx, advanceTimeout)
	defer cancel()
	began := time.Now()
	err = l.site.Store.AdvanceRollout(ctx, id, l.site)
	return time.Since(began), err
}
