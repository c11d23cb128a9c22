package store

import (
	"context"
	"crypto/sha256"
	"maps"
	"slices"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/filter"
)

var tokens = table[*v1.Token]{
	noun:        "token",
	from:        "tokens",
	key:         "token_id",
	newestFirst: true,
	fields: withFields(textFields("token_id", "name", "role", "customer_id"), filter.Schema{
		"expires_at": timeField("expires_at"),
		"revoked_at": timeField("revoked_at"),
	}),
}

// Tokens returns a page of API tokens.
func (s *Store) Tokens(ctx context.Context, query Query) (Page[*v1.Token], error) {
	return tokens.list(ctx, s.pool, query)
}

// CreateToken gives a token its id, and stores it with the hash of a secret.
func (s *Store) CreateToken(ctx context.Context, token *v1.Token, secret string) error {
	return s.inTx(ctx, func(t *tx) error {
		now, err := t.Now(ctx)
		if err != nil {
			return err
		}
		token.TokenId = newID("token", now)
		token.CreatedAt = timestamppb.New(now)
		t.emit(&v1.Event{Type: "token.created", ResourceId: token.GetTokenId(), Snapshot: &v1.Event_Token{Token: token}})
		return t.InsertToken(ctx, db.InsertTokenParams{
			TokenID:    token.GetTokenId(),
			Record:     t.encode(token),
			SecretHash: hashToken(secret),
			Name:       token.GetName(),
			Role:       token.GetRole(),
			CustomerID: token.GetCustomerId(),
			ExpiresAt:  token.GetExpiresAt().AsTime(),
		})
	})
}

// RevokeToken ends an API token. A repeat changes nothing.
func (s *Store) RevokeToken(ctx context.Context, id string) (token *v1.Token, err error) {
	err = s.inTx(ctx, func(t *tx) error {
		row, err := t.LockToken(ctx, id)
		if err != nil {
			return orNotFound(err, "token", id)
		}
		token, err = decode[*v1.Token](row.Record)
		if err != nil {
			return err
		}
		if token.GetRevokedAt() != nil {
			return nil
		}
		token.RevokedAt = timestamppb.New(row.Now)
		t.emit(&v1.Event{
			Type:          "token.revoked",
			ResourceId:    id,
			ChangedFields: []string{"revoked_at"},
			Snapshot:      &v1.Event_Token{Token: token},
		})
		return t.RevokeToken(ctx, t.encode(token), id)
	})
	return token, err
}

// RevokeJWT refuses the JWT with an id, until it would have expired or for good.
func (s *Store) RevokeJWT(ctx context.Context, id string, expires *timestamppb.Timestamp) error {
	return s.inTx(ctx, func(t *tx) error {
		t.emit(&v1.Event{Type: "token.jwt_revoked", ResourceId: id})
		return t.RevokeJWT(ctx, id, timeOrNull(expires))
	})
}

// Grants returns the API tokens that are good, by the SHA-256 of their secrets, and the ids of revoked JWTs.
func (s *Store) Grants(ctx context.Context) (valid map[[sha256.Size]byte]*v1.Token, revoked []string, err error) {
	rows, err := s.urgent.ValidTokens(ctx)
	if err != nil {
		return nil, nil, err
	}
	valid = map[[sha256.Size]byte]*v1.Token{}
	for _, row := range rows {
		token, err := decode[*v1.Token](row.Record)
		if err != nil {
			return nil, nil, err
		}
		valid[[sha256.Size]byte(row.SecretHash)] = token
	}
	revoked, err = s.urgent.RevokedJWTs(ctx)
	if err != nil {
		return nil, nil, err
	}
	return valid, revoked, nil
}

// AddCalls adds to the callers' counts of calls, and returns the totals of all replicas.
func (s *Store) AddCalls(ctx context.Context, calls map[string]int64) (map[string]int64, error) {
	callers := slices.Sorted(maps.Keys(calls)) // one lock order for all replicas
	counts := make([]int64, len(callers))
	for i, caller := range callers {
		counts[i] = calls[caller]
	}
	rows, err := s.urgent.AddCalls(ctx, callers, counts)
	if err != nil {
		return nil, err
	}
	totals := map[string]int64{}
	for _, row := range rows {
		totals[row.Caller] = row.Total
	}
	return totals, nil
}
