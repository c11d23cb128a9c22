package store

import (
	"context"

	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/secrets"
)

var credentials = table[*v1.Credential]{
	noun:   "credential",
	from:   "credentials",
	key:    "credential_id",
	fields: textFields("credential_id", "username"),
}

// Credential returns one credential, without its secrets.
func (s *Store) Credential(ctx context.Context, id string) (*v1.Credential, error) {
	return credentials.get(ctx, s.pool, id)
}

// Credentials returns a page of credentials, without their secrets.
func (s *Store) Credentials(ctx context.Context, query Query) (Page[*v1.Credential], error) {
	return credentials.list(ctx, s.pool, query)
}

// OpenCredential returns a credential with its secrets.
func (s *Store) OpenCredential(ctx context.Context, id string) (*v1.Credential, error) {
	return credentials.open(ctx, s.pool, s.box, id)
}

// PutCredential stores a credential, and returns it without its secrets.
func (s *Store) PutCredential(ctx context.Context, credential *v1.Credential) (public *v1.Credential, err error) {
	err = s.inTx(ctx, func(t *tx) error {
		public = t.putCredential(ctx, s.box, credential)
		return nil
	})
	return public, err
}

func (t *tx) putCredential(ctx context.Context, box *secrets.Box, credential *v1.Credential) *v1.Credential {
	id := credential.GetCredentialId()
	public := proto.CloneOf(credential)
	public.Password, public.PrivateKey = "", ""
	sealed, changed := credentials.seal(ctx, t, box, id, credential)
	t.deferErr(t.PutCredential(ctx, db.PutCredentialParams{
		CredentialID: id,
		Record:       t.encode(public),
		Username:     public.GetUsername(),
		Sealed:       sealed,
	}))
	t.emit(&v1.Event{
		Type:          "credential.saved",
		ResourceId:    id,
		ChangedFields: changed,
		Snapshot:      &v1.Event_Credential{Credential: public},
	})
	return public
}

// DeleteCredential removes a credential that nothing uses.
func (s *Store) DeleteCredential(ctx context.Context, id string) error {
	return deleteUnused(ctx, s, credentials, id, false)
}
