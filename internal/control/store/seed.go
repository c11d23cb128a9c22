package store

import (
	"context"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/providers"
)

// Seed makes what every site starts with, unless it is there: the certificate authority, metalrun's own
// SSH key and the default plans. It returns the authority, and fails if the secret key cannot open it.
func (s *Store) Seed(ctx context.Context) (authority *secrets.Authority, err error) {
	err = s.inTx(ctx, func(t *tx) error {
		// This also locks the authority's row, so replicas that start together take turns.
		authority, err = t.ensureAuthority(ctx, s.box)
		if err != nil {
			return err
		}
		for _, plan := range lifecycle.DefaultPlans() {
			err := t.createPlan(ctx, plan)
			if err != nil && fault.KindOf(err) != fault.AlreadyExists {
				return err
			}
		}
		return t.ensureOwnCredential(ctx, s.box)
	})
	return authority, err
}

// ensureOwnCredential makes metalrun's own SSH key, unless it has one.
func (t *tx) ensureOwnCredential(ctx context.Context, box *secrets.Box) error {
	_, err := credentials.get(ctx, t, providers.OwnCredential)
	if err == nil {
		return nil
	}
	if fault.KindOf(err) != fault.NotFound {
		return err
	}
	privateKey, err := secrets.NewSSHKey()
	if err != nil {
		return err
	}
	publicKey, err := secrets.SSHPublicKey(privateKey)
	if err != nil {
		return err
	}
	t.putCredential(ctx, box, &v1.Credential{
		CredentialId: providers.OwnCredential,
		Username:     "metalrun",
		PrivateKey:   privateKey,
		PublicKey:    publicKey,
	})
	return nil
}

func (t *tx) ensureAuthority(ctx context.Context, box *secrets.Box) (*secrets.Authority, error) {
	const name = "authority"
	fresh, err := secrets.NewAuthorityPEM()
	if err != nil {
		return nil, err
	}
	sealed, err := t.EnsureSiteSecret(ctx, name, box.Seal(name, fresh))
	if err != nil {
		return nil, err
	}
	stored, err := box.Open(name, sealed)
	if err != nil {
		return nil, err
	}
	return secrets.ParseAuthority(stored)
}
