package cli

import (
	"context"

	"github.com/spf13/cobra"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func (a *app) siteCommand() *cobra.Command {
	return group("site", "Look after the installation",
		a.apiCommand("reseal", "Encrypt every secret afresh with the first key of the key file", a.reseal),
	)
}

func (a *app) reseal(ctx context.Context, _ []string) error {
	reply, err := a.api.Site.ResealSecrets(ctx, &v1.ResealSecretsRequest{})
	if err != nil {
		return err
	}
	return a.printWhole(reply)
}
