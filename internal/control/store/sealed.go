package store

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/secrets"
)

// open returns a resource with its secrets, from its table's column "sealed".
func (t table[T]) open(ctx context.Context, conn db.DBTX, box *secrets.Box, id string) (item T, err error) {
	var sealed []byte
	sql := "SELECT sealed FROM " + t.from + " WHERE " + t.key + " = $1"
	if err := conn.QueryRow(ctx, sql, id).Scan(&sealed); err != nil {
		return item, orNotFound(err, t.noun, id)
	}
	record, err := box.Open(t.noun+"/"+id, sealed)
	if err != nil {
		return item, err
	}
	return decode[T](record)
}

// seal encrypts a resource, and names the fields that differ from the stored one, secrets too.
func (t table[T]) seal(ctx context.Context, tx *tx, box *secrets.Box, id string, item T) (sealed []byte, changed []string) {
	// One that is absent or damaged is simply replaced.
	if before, err := t.open(ctx, tx, box, id); err == nil {
		changed = ChangedFields(before, item)
	}
	return box.Seal(t.noun+"/"+id, tx.encode(item)), changed
}

// sealedTable is a table with a column "sealed". Each secret is sealed under the name prefix + its key.
type sealedTable struct{ prefix, from, key string }

var sealedTables = []sealedTable{
	{prefix: "", from: "site_secrets", key: "name"},
	{prefix: "credential/", from: credentials.from, key: credentials.key},
	{prefix: "cluster/", from: clusters.from, key: clusters.key},
	{prefix: "webhook/", from: webhooks.from, key: webhooks.key},
}

// Reseal encrypts every secret with the box's first key, and returns how many there are.
func (s *Store) Reseal(ctx context.Context) (count int, err error) {
	err = s.inTx(ctx, func(t *tx) error {
		count = 0
		for _, kind := range sealedTables {
			resealed, err := t.reseal(ctx, s.box, kind)
			if err != nil {
				return err
			}
			count += resealed
		}
		t.emit(&v1.Event{Type: "site.secrets_resealed", Message: fmt.Sprint(count, " secrets")})
		return nil
	})
	return count, err
}

func (t *tx) reseal(ctx context.Context, box *secrets.Box, kind sealedTable) (count int, err error) {
	rows, err := t.Query(ctx, "SELECT "+kind.key+", sealed FROM "+kind.from+" ORDER BY 1 FOR NO KEY UPDATE")
	if err != nil {
		return 0, err
	}
	update := "UPDATE " + kind.from + " SET sealed = $1 WHERE " + kind.key + " = $2"
	var id string
	var sealed []byte
	_, err = pgx.ForEachRow(rows, []any{&id, &sealed}, func() error {
		name := kind.prefix + id
		secret, err := box.Open(name, sealed)
		if err != nil {
			return err
		}
		t.unsent.Queue(update, box.Seal(name, secret), id)
		count++
		return nil
	})
	return count, err
}
