package cli

import (
	"context"
	"fmt"
	"slices"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/emptypb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func (a *app) webhookCommand() *cobra.Command {
	v := view[*v1.Webhook]{"WEBHOOK HOST FILTER LAST-ERROR", func(w *v1.Webhook) []string {
		return []string{w.GetWebhookId(), w.GetHost(), w.GetFilter(), w.GetLastError()}
	}}
	webhook, secretFile := &v1.Webhook{}, ""
	add := a.call("add WEBHOOK", "Store a webhook, or replace it", func(ctx context.Context, args []string) (err error) {
		webhook.WebhookId = args[0]
		if webhook.Secret, err = a.readSecret(secretFile); err != nil {
			return err
		}
		return v.result(a)(a.api.Webhooks.PutWebhook(ctx, &v1.PutWebhookRequest{Webhook: webhook}))
	})
	add.Example = "  metalrun webhook add pager --url https://pager.example.com/hook --filter type=run.failed --secret-file hook.key"
	add.Flags().StringVar(&webhook.Url, "url", "", "where events are sent")
	add.Flags().StringVar(&webhook.Filter, "filter", "", "which events; all if empty")
	add.Flags().StringVar(&secretFile, "secret-file", "", "file with the signing key; - for standard input")
	return group("webhook", "Keep the URLs to which events are sent", add,
		a.call("get WEBHOOK", "Show a webhook", func(ctx context.Context, args []string) error {
			return a.whole(a.api.Webhooks.GetWebhook(ctx, &v1.GetWebhookRequest{WebhookId: args[0]}))
		}),
		listCommand(a, v, "last_error:*", a.listWebhooks),
		a.deleteCommand("WEBHOOK", "", func(ctx context.Context, id string, _ bool) (*emptypb.Empty, error) {
			return a.api.Webhooks.DeleteWebhook(ctx, &v1.DeleteWebhookRequest{WebhookId: id})
		}))
}

func (a *app) siteCommand() *cobra.Command {
	return group("site", "Look after the installation",
		a.call("reseal", "Encrypt every secret afresh with the first key of the key file", func(ctx context.Context, _ []string) error {
			return a.whole(a.api.Site.ResealSecrets(ctx, &v1.ResealSecretsRequest{}))
		}))
}

func (a *app) doctorCommand() *cobra.Command {
	return withExample(a.call("doctor [MACHINE]", "Check what usually goes wrong, and say how to mend it", a.doctor), "  metalrun doctor\n  metalrun doctor m-1")
}

func (a *app) doctor(ctx context.Context, args []string) error {
	reply, err := a.api.Site.Diagnose(ctx, &v1.DiagnoseRequest{MachineId: args[0]})
	checks := reply.GetChecks()
	advice, known := map[codes.Code]string{
		codes.Unavailable:     "check the URL, that an apiserver runs there, and for https its certificate",
		codes.Unauthenticated: "check the token; an admin can make a new one with: metalrun token create",
	}[status.Code(err)]
	if known {
		checks = []*v1.Check{{Subject: "api", Result: v1.Check_FAILED, Message: status.Convert(err).Message(), Advice: advice}}
	} else if err != nil {
		return err
	}
	for _, check := range checks {
		if a.format != "table" {
			if err := a.encode(check); err != nil {
				return err
			}
			continue
		}
		if fmt.Fprintf(a.out, "%-8s %s: %s\n", check.GetResult(), plain(check.GetSubject()), plain(check.GetMessage())); check.GetAdvice() != "" {
			fmt.Fprintf(a.out, "%8s To mend it: %s\n", "", plain(check.GetAdvice()))
		}
	}
	if slices.ContainsFunc(checks, func(c *v1.Check) bool { return c.GetResult() == v1.Check_FAILED }) {
		return fmt.Errorf("a check %w", errFailed)
	}
	return nil
}
