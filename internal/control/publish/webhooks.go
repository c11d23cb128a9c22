package publish

import (
	"bytes"
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/events"
	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/internal/control/store"
)

// giveUpAfter is the age at which an event that a webhook keeps refusing is passed over.
const giveUpAfter = 24 * time.Hour

// SigningKey returns the key that a webhook's secret stands for.
func SigningKey(secret string) ([]byte, error) {
	if encoded, ok := strings.CutPrefix(secret, "whsec_"); ok {
		return base64.StdEncoding.DecodeString(encoded)
	}
	return []byte(secret), nil
}

// Webhooks serves every webhook, each at its own pace. It must run on one executor at a time, and
// returns when ctx ends.
func Webhooks(ctx context.Context, s *store.Store, feed *events.Feed, log *slog.Logger) {
	list := func(ctx context.Context) ([]string, error) {
		return store.IDs(ctx, s.Webhooks, (*v1.Webhook).GetWebhookId)
	}
	feed.Each(ctx, log, "webhook", list, func(ctx context.Context, id string) error {
		webhook, err := s.OpenWebhook(ctx, id)
		if err != nil {
			return err
		}
		wanted, err := filter.Parse(webhook.GetFilter(), store.EventFields)
		if err != nil {
			return err
		}
		to := receiver{
			name:     store.WebhookDelivery(id),
			eachOnce: true,
			wants:    func(event store.Event) bool { return wanted.Match(event.Event) },
			send:     func(ctx context.Context, event store.Event) error { return postOrGiveUp(ctx, webhook, event, log) },
		}
		to.deliver(ctx, s, feed, log)
		return nil
	})
}

func postOrGiveUp(ctx context.Context, webhook *v1.Webhook, event store.Event, log *slog.Logger) error {
	err := post(ctx, webhook, event)
	if err == nil {
		return nil
	}
	age := time.Since(event.GetTs().AsTime())
	if ctx.Err() != nil || age <= giveUpAfter {
		return err
	}
	log.Warn("giving up on an event", "webhook", webhook.GetWebhookId(), "event", idOf(event), "error", err)
	return nil
}

// webhookClient follows no redirect, which would take a signed event elsewhere.
var webhookClient = &http.Client{
	Timeout:       15 * time.Second,
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

func post(ctx context.Context, webhook *v1.Webhook, event store.Event) error {
	body, err := encode(event)
	if err != nil {
		return err
	}
	key, err := SigningKey(webhook.GetSecret())
	if err != nil {
		return err
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, webhook.GetUrl(), bytes.NewReader(body))
	if err != nil {
		return err
	}
	id := idOf(event)
	sent := strconv.FormatInt(time.Now().Unix(), 10)
	signature := hmac.New(sha256.New, key)
	fmt.Fprintf(signature, "%s.%s.%s", id, sent, body)
	req.Header.Set("Content-Type", "application/cloudevents+json")
	req.Header.Set("Webhook-Id", id)
	req.Header.Set("Webhook-Timestamp", sent)
	req.Header.Set("Webhook-Signature", "v1,"+base64.StdEncoding.EncodeToString(signature.Sum(nil)))

	resp, err := webhookClient.Do(req)
	if withURL, ok := errors.AsType[*url.Error](err); ok {
		return withURL.Err // the URL may hold a secret
	}
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode/100 != 2 {
		return fmt.Errorf("%s answered %d", webhook.GetHost(), resp.StatusCode)
	}
	return nil
}
