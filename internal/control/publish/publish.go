// Package publish sends the event log to NATS and to webhooks, as CloudEvents. Each receiver has its own
// place in the log, in Postgres, so none is held up by another and an outage loses nothing.
package publish

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"math"
	"time"

	"github.com/cenkalti/backoff/v5"
	"google.golang.org/protobuf/encoding/protojson"

	"github.com/metalrun/metalrun/internal/control/events"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// cloudEvent is CloudEvents 1.0 in its JSON format.
type cloudEvent struct {
	SpecVersion     string          `json:"specversion"`
	ID              string          `json:"id"`
	Source          string          `json:"source"`
	Type            string          `json:"type"`
	Subject         string          `json:"subject,omitempty"`
	Time            time.Time       `json:"time"`
	DataContentType string          `json:"datacontenttype"`
	Traceparent     string          `json:"traceparent,omitempty"`
	Data            json.RawMessage `json:"data"`
}

// idOf is the same whenever and wherever an event is sent. Its time keeps it apart from the event with
// the same seq in a database that was restored.
func idOf(event store.Event) string {
	return fmt.Sprintf("%d-%d", event.Seq, event.GetTs().AsTime().UnixMicro())
}

func encode(event store.Event) ([]byte, error) {
	data, err := protojson.MarshalOptions{UseProtoNames: true}.Marshal(event.Event)
	if err != nil {
		return nil, err
	}
	return json.Marshal(cloudEvent{
		SpecVersion:     "1.0",
		ID:              idOf(event),
		Source:          "metalrun",
		Type:            "metalrun." + event.GetType(),
		Subject:         event.GetResourceId(),
		Time:            event.GetTs().AsTime(),
		DataContentType: "application/json",
		Traceparent:     event.GetTraceparent(),
		Data:            data,
	})
}

// receiver is one place that events go to.
type receiver struct {
	name  string
	wants func(store.Event) bool
	send  func(context.Context, store.Event) error
	// eachOnce saves the place after every event, for a receiver that may not drop repeats itself.
	eachOnce bool
}

// deliver sends events in order, each until it is taken, and returns when ctx ends.
func (r receiver) deliver(ctx context.Context, s *store.Store, feed *events.Feed, log *slog.Logger) {
	wanted := func(event store.Event) bool { return event.GetType() != store.RunOutput && r.wants(event) }
	due, stop := feed.Signal(wanted)
	defer stop()
	pauses := backoff.ExponentialBackOff{
		InitialInterval:     500 * time.Millisecond,
		RandomizationFactor: 0.3,
		Multiplier:          2,
		MaxInterval:         30 * time.Second,
	}
	pauses.Reset()

	loop.Loop{Name: r.name, Every: 10 * time.Second, Wake: due}.Run(ctx, log, func(ctx context.Context) error {
		done, err := s.DeliveredThrough(ctx, r.name)
		if err != nil {
			return err
		}
		batch, err := s.ReadEvents(ctx, done, math.MaxInt64)
		if err != nil {
			return err
		}
		if len(batch) == 0 {
			return nil
		}
		for _, event := range batch {
			if !wanted(event) {
				continue
			}
			if err := r.send(ctx, event); err != nil {
				_ = s.AdvanceDelivery(ctx, r.name, event.Seq-1, err.Error()) // at worst, some are sent again
				_ = loop.Pause(ctx, pauses.NextBackOff(), nil)
				due.Raise()
				return err
			}
			pauses.Reset()
			if r.eachOnce {
				if err := s.AdvanceDelivery(ctx, r.name, event.Seq, ""); err != nil {
					return err
				}
			}
		}
		if store.MayHaveMore(batch) {
			due.Raise()
		}
		return s.AdvanceDelivery(ctx, r.name, batch[len(batch)-1].Seq, "")
	})
}
