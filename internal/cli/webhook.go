package cli

import (
	"context"

	"github.com/spf13/cobra"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var webhookView = view[*v1.Webhook]{"WEBHOOK HOST FILTER LAST-ERROR", func(w *v1.Webhook) []string {
	return []string{w.GetWebhookId(), w.GetHost(), w.GetFilter(), w.GetLastError()}
}}

func (a *app) webhookCommand() *cobra.Command {
	return group("webhook", "Keep the URLs to which events are sent",
		a.addWebhookCommand(),
		getCommand(a, "WEBHOOK", "Show a webhook", a.getWebhook),
		listCommand(a, webhookView, "last_error:*", a.listWebhooks),
		a.deleteCommand("WEBHOOK", "", a.deleteWebhook),
	)
}

func (a *app) addWebhookCommand() *cobra.Command {
	webhook := &v1.Webhook{}
	var secretFile string
	cmd := a.apiCommand("add WEBHOOK", "Store a webhook, or replace it", func(ctx context.Context, args []string) error {
		secret, err := a.readSecret(secretFile)
		if err != nil {
			return err
		}
		webhook.WebhookId = args[0]
		webhook.Secret = secret
		stored, err := a.putWebhook(ctx, webhook)
		if err != nil {
			return err
		}
		return webhookView.print(a, stored)
	})
	cmd.Example = "  metalrun webhook add pager --url https://pager.example.com/hook --filter type=run.failed --secret-file hook.key"
	cmd.Flags().StringVar(&webhook.Url, "url", "", "where events are sent")
	cmd.Flags().StringVar(&webhook.Filter, "filter", "", "which events; all if empty")
	cmd.Flags().StringVar(&secretFile, "secret-file", "", "file with the signing key; - for standard input")
	return cmd
}

func (a *app) deleteWebhook(ctx context.Context, id string, _ bool) error {
	_, err := a.api.Webhooks.DeleteWebhook(ctx, &v1.DeleteWebhookRequest{WebhookId: id})
	return err
}
