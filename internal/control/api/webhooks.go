package api

import (
	"context"
	"net/url"

	"google.golang.org/protobuf/types/known/emptypb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/internal/control/publish"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
)

type webhookService struct {
	v1.UnimplementedWebhookServiceServer
	*API
}

func (s webhookService) PutWebhook(ctx context.Context, req *v1.PutWebhookRequest) (*v1.Webhook, error) {
	webhook := req.GetWebhook()
	u, err := url.Parse(webhook.GetUrl())
	if err != nil || (u.Scheme != "http" && u.Scheme != "https") || u.Host == "" {
		return nil, fault.Invalid("webhook.url", "must be an http or https URL")
	}
	if _, err := publish.SigningKey(webhook.GetSecret()); err != nil {
		return nil, fault.Invalid("webhook.secret", "starts with whsec_, and the rest is not base64")
	}
	if _, err := filter.Parse(webhook.GetFilter(), store.EventFields); err != nil {
		return nil, fault.Within("webhook", err)
	}
	webhook.Host = u.Host
	webhook.LastError = ""
	return s.Store.PutWebhook(ctx, webhook)
}

func (s webhookService) GetWebhook(ctx context.Context, req *v1.GetWebhookRequest) (*v1.Webhook, error) {
	return s.Store.Webhook(ctx, req.GetWebhookId())
}

func (s webhookService) ListWebhooks(ctx context.Context, req *v1.ListWebhooksRequest) (*v1.ListWebhooksResponse, error) {
	webhooks, next, err := list(ctx, req, s.Store.Webhooks)
	return &v1.ListWebhooksResponse{Webhooks: webhooks, NextPageToken: next}, err
}

func (s webhookService) DeleteWebhook(ctx context.Context, req *v1.DeleteWebhookRequest) (*emptypb.Empty, error) {
	if err := s.Store.DeleteWebhook(ctx, req.GetWebhookId()); err != nil {
		return nil, err
	}
	return &emptypb.Empty{}, nil
}
