package store

import (
	"context"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
)

var webhooks = table[*v1.Webhook]{
	noun:    "webhook",
	from:    "webhooks",
	key:     "webhook_id",
	columns: "record, " + webhookError,
	fields:  withFields(textFields("webhook_id"), filter.Schema{"last_error": {Column: webhookError}}),
	scan: func(row pgx.Row, key *string) (*v1.Webhook, error) {
		var record []byte
		var lastError string
		if err := row.Scan(key, &record, &lastError); err != nil {
			return nil, err
		}
		webhook, err := decode[*v1.Webhook](record)
		if err != nil {
			return nil, err
		}
		webhook.LastError = lastError
		return webhook, nil
	},
}

const webhookError = "(SELECT last_error FROM deliveries WHERE name = 'webhook/' || webhook_id)"

// WebhookDelivery is the name of a webhook's Delivery.
func WebhookDelivery(id string) string { return "webhook/" + id }

// Webhook returns one webhook, without its secrets.
func (s *Store) Webhook(ctx context.Context, id string) (*v1.Webhook, error) {
	return webhooks.get(ctx, s.pool, id)
}

// Webhooks returns a page of webhooks, without their secrets.
func (s *Store) Webhooks(ctx context.Context, query Query) (Page[*v1.Webhook], error) {
	return webhooks.list(ctx, s.pool, query)
}

// OpenWebhook returns a webhook with its secrets.
func (s *Store) OpenWebhook(ctx context.Context, id string) (*v1.Webhook, error) {
	return webhooks.open(ctx, s.pool, s.box, id)
}

// PutWebhook stores a webhook, and returns it without its secrets. One that is replaced keeps its place in the log.
func (s *Store) PutWebhook(ctx context.Context, webhook *v1.Webhook) (*v1.Webhook, error) {
	id := webhook.GetWebhookId()
	public := proto.CloneOf(webhook)
	public.Url, public.Secret = "", ""
	if err := s.Relay(ctx); err != nil {
		return nil, err
	}
	err := s.inTx(ctx, func(t *tx) error {
		sealed, changed := webhooks.seal(ctx, t, s.box, id, webhook)
		t.emit(&v1.Event{Type: "webhook.saved", ResourceId: id, ChangedFields: changed, Snapshot: &v1.Event_Webhook{Webhook: public}})
		t.deferErr(t.BeginDelivery(ctx, WebhookDelivery(id)))
		return t.PutWebhook(ctx, id, t.encode(public), sealed)
	})
	return public, err
}

// DeleteWebhook removes a webhook.
func (s *Store) DeleteWebhook(ctx context.Context, id string) error {
	return s.inTx(ctx, func(t *tx) error {
		t.deferErr(t.EndDelivery(ctx, WebhookDelivery(id)))
		return webhooks.delete(ctx, t, id, false)
	})
}

// BeginDelivery has a receiver follow the log from its end, unless it is following already.
func (s *Store) BeginDelivery(ctx context.Context, name string) error {
	return s.q.BeginDelivery(ctx, name)
}

// EndDelivery forgets a receiver, so that retention need not wait for it.
func (s *Store) EndDelivery(ctx context.Context, name string) error {
	return s.q.EndDelivery(ctx, name)
}

// DeliveredThrough returns the seq of the last event that a receiver is done with.
func (s *Store) DeliveredThrough(ctx context.Context, name string) (int64, error) {
	return s.q.DeliveredThrough(ctx, name)
}

// AdvanceDelivery records that seq, and what is wrong with the next event if anything is. It never goes back.
func (s *Store) AdvanceDelivery(ctx context.Context, name string, seq int64, problem string) error {
	return s.q.AdvanceDelivery(ctx, seq, lifecycle.Printable(problem), name)
}
