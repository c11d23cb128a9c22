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

func (a *app) tokenCommand() *cobra.Command {
	v := view[*v1.Token]{"TOKEN NAME ROLE CUSTOMER EXPIRES REVOKED", func(t *v1.Token) []string {
		return []string{t.GetTokenId(), t.GetName(), t.GetRole(), t.GetCustomerId(), when(t.GetExpiresAt()), when(t.GetRevokedAt())}
	}}
	token, lifetime := &v1.Token{}, time.Duration(0)
	create := a.call("create NAME", "Make a token, and print its secret this once", func(ctx context.Context, args []string) error {
		token.Name, token.ExpiresAt = args[0], timestamppb.New(time.Now().Add(lifetime))
		made, err := a.api.Tokens.CreateToken(ctx, &v1.CreateTokenRequest{Token: token})
		if err != nil || a.format != "table" {
			return a.whole(made, err)
		}
		fmt.Fprintf(os.Stderr, "This is the secret of %s, which expires %s.\n", made.GetTokenId(), when(made.GetExpiresAt()))
		_, err = fmt.Fprintln(a.out, made.GetSecret())
		return err
	})
	create.Example = "  metalrun token create ci --role operator --expires-in 720h > ci.token"
	create.Flags().StringVar(&token.Role, "role", "viewer", "viewer, operator, admin or edge")
	create.Flags().StringVar(&token.CustomerId, "customer", "", "the tenant whose machines alone it sees")
	create.Flags().DurationVar(&lifetime, "expires-in", 90*24*time.Hour, "how long it lasts")
	return group("token", "Make and revoke API tokens", create,
		listCommand(a, v, "role=admin", a.listTokens),
		a.call("revoke TOKEN", "End a token and its open streams", func(ctx context.Context, args []string) error {
			return v.result(a)(a.api.Tokens.RevokeToken(ctx, &v1.RevokeTokenRequest{TokenId: args[0]}))
		}),
		withExample(a.call("revoke-jwt JTI", "Do the same for a JWT of the OIDC issuer", func(ctx context.Context, args []string) error {
			_, err := a.api.Tokens.RevokeJwt(ctx, &v1.RevokeJwtRequest{JwtId: args[0]})
			return err
		}), "  metalrun token revoke-jwt 6f1c2a9e-7d4b-4c55-9a31-0b8e5d7f2c10"))
}

func (a *app) whoamiCommand() *cobra.Command {
	return a.call("whoami", "Show who the API takes you for", func(ctx context.Context, _ []string) error {
		return view[*v1.Caller]{"NAME ROLE CUSTOMER EXPIRES", func(c *v1.Caller) []string {
			return []string{c.GetName(), c.GetRole(), c.GetCustomerId(), when(c.GetExpiresAt())}
		}}.result(a)(a.api.Tokens.GetCaller(ctx, &v1.GetCallerRequest{}))
	})
}
