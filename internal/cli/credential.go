package cli

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var credentialView = view[*v1.Credential]{"CREDENTIAL USER PUBLIC-KEY", func(c *v1.Credential) []string {
	return []string{c.GetCredentialId(), c.GetUsername(), c.GetPublicKey()}
}}

func (a *app) credentialCommand() *cobra.Command {
	return group("credential", "Keep logins for BMCs and hosts",
		a.addCredentialCommand(),
		getCommand(a, "CREDENTIAL", "Show a credential, without its secrets", a.getCredential),
		listCommand(a, credentialView, "username=root", a.listCredentials),
		a.deleteCommand("CREDENTIAL", "", a.deleteCredential),
	)
}

func (a *app) addCredentialCommand() *cobra.Command {
	credential := &v1.Credential{}
	var passwordFile, keyFile string
	cmd := a.apiCommand("add CREDENTIAL", "Store a login, or replace it", func(ctx context.Context, args []string) error {
		// Both are read, so that one error names every file that is at fault.
		password, passwordErr := a.readSecret(passwordFile)
		key, keyErr := a.readSecret(keyFile)
		if err := errors.Join(passwordErr, keyErr); err != nil {
			return err
		}
		credential.CredentialId = args[0]
		credential.Password = password
		credential.PrivateKey = key
		stored, err := a.putCredential(ctx, credential)
		if err != nil {
			return err
		}
		return credentialView.print(a, stored)
	})
	cmd.Example = "  metalrun credential add rack-7 --username root --password-file - < password.txt"
	cmd.Flags().StringVar(&credential.Username, "username", "", "the account")
	cmd.Flags().StringVar(&passwordFile, "password-file", "", "file with the password; - for standard input")
	cmd.Flags().StringVar(&keyFile, "private-key-file", "", "file with an SSH private key")
	cmd.Flags().BoolVar(&credential.SshAgent, "ssh-agent", false, "use the keys of the executor's SSH agent")
	return cmd
}

func (a *app) deleteCredential(ctx context.Context, id string, _ bool) error {
	_, err := a.api.Credentials.DeleteCredential(ctx, &v1.DeleteCredentialRequest{CredentialId: id})
	return err
}
