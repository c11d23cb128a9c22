package cli

import (
	"context"
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/timestamppb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var tokenView = view[*v1.Token]{"TOKEN NAME ROLE CUSTOMER EXPIRES REVOKED", func(t *v1.Token) []string {
	return []string{
		t.GetTokenId(), t.GetName(), t.GetRole(), t.GetCustomerId(), formatTime(t.GetExpiresAt()), formatTime(t.GetRevokedAt()),
	}
}}

var callerView = view[*v1.Caller]{"NAME ROLE CUSTOMER EXPIRES", func(c *v1.Caller) []string {
	return []string{c.GetName(), c.GetRole(), c.GetCustomerId(), formatTime(c.GetExpiresAt())}
}}

func (a *app) tokenCommand() *cobra.Command {
	revokeJWT := a.apiCommand("revoke-jwt JTI", "Do the same for a JWT of the OIDC issuer", a.revokeJWT)
	revokeJWT.Example = "  metalrun token revoke-jwt 6f1c2a9e-7d4b-4c55-9a31-0b8e5d7f2c10"
	return group("token", "Make and revoke API tokens",
		a.createTokenCommand(),
		listCommand(a, tokenView, "role=admin", a.listTokens),
		a.apiCommand("revoke TOKEN", "End a token and its open streams", a.revokeToken),
		revokeJWT,
	)
}

func (a *app) createTokenCommand() *cobra.Command {
	token := &v1.Token{}
	var lifetime time.Duration
	cmd := a.apiCommand("create NAME", "Make a token, and print its secret this once", func(ctx context.Context, args []string) error {
		token.Name = args[0]
		token.ExpiresAt = timestamppb.New(time.Now().Add(lifetime))
		made, err := a.api.Tokens.CreateToken(ctx, &v1.CreateTokenRequest{Token: token})
		if err != nil {
			return err
		}
		if a.format != "table" {
			return a.printWhole(made)
		}
		fmt.Fprintf(os.Stderr, "This is the secret of %s, which expires %s.\n", made.GetTokenId(), formatTime(made.GetExpiresAt()))
		_, err = fmt.Fprintln(a.out, made.GetSecret())
		return err
	})
	cmd.Example = "  metalrun token create ci --role operator --expires-in 720h > ci.token"
	cmd.Flags().StringVar(&token.Role, "role", "viewer", "viewer, operator, admin or edge")
	cmd.Flags().StringVar(&token.CustomerId, "customer", "", "the tenant whose machines alone it sees")
	cmd.Flags().DurationVar(&lifetime, "expires-in", 90*24*time.Hour, "how long it lasts")
	return cmd
}

func (a *app) revokeToken(ctx context.Context, args []string) error {
	token, err := a.api.Tokens.RevokeToken(ctx, &v1.RevokeTokenRequest{TokenId: args[0]})
	if err != nil {
		return err
	}
	return tokenView.print(a, token)
}

func (a *app) revokeJWT(ctx context.Context, args []string) error {
	_, err := a.api.Tokens.RevokeJwt(ctx, &v1.RevokeJwtRequest{JwtId: args[0]})
	return err
}

func (a *app) whoamiCommand() *cobra.Command {
	return a.apiCommand("whoami", "Show who the API takes you for", func(ctx context.Context, _ []string) error {
		caller, err := a.api.Tokens.GetCaller(ctx, &v1.GetCallerRequest{})
		if err != nil {
			return err
		}
		return callerView.print(a, caller)
	})
}
