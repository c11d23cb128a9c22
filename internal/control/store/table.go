package store

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/internal/text/suggest"
)

// table says how to read one kind of resource. Its SQL is made of constants alone.
type table[T proto.Message] struct {
	noun string
	from string
	key  string
	// keyType is the SQL type of the key, if it is not text.
	keyType     string
	newestFirst bool
	// large means that a tenant can make its record column so, and Postgres must stop a page by its size.
	large bool
	// visible is the condition under which a tenant, who is $1, sees a row. With none, it sees no row.
	visible string
	// parent is the column that a Query's parent is in.
	parent string
	// where, if set, hides rows.
	where  string
	fields filter.Schema
	// columns and scan read a row whose resource is not simply in its record column.
	columns string
	scan    func(row pgx.Row, key *string) (T, error)
}

// These are the usual conditions for a tenant to see a row. The second test lets a partial index serve.
const (
	toItsCustomer = "customer_id = $1 AND customer_id <> ''"
	toAll         = "$1 <> ''"
)

// selectSQL reads the rows that the caller may see. Its args must be empty.
func (t table[T]) selectSQL(ctx context.Context, args *filter.Args) string {
	return t.selectList() + t.fromSQL(ctx, args)
}

func (t table[T]) selectList() string {
	return fmt.Sprintf("SELECT %s::text, %s", t.key, cmp.Or(t.columns, "record"))
}

func (t table[T]) fromSQL(ctx context.Context, args *filter.Args) string {
	sql := fmt.Sprintf(" FROM %s WHERE %s", t.from, cmp.Or(t.where, "TRUE"))
	tenant := TenantOf(ctx)
	if tenant == "" {
		return sql
	}
	if t.visible == "" {
		return sql + " AND FALSE"
	}
	placeholder := args.Add(tenant, "text")
	return sql + " AND (" + strings.ReplaceAll(t.visible, "$1", placeholder) + ")"
}

func (t table[T]) read(row pgx.Row, key *string) (item T, err error) {
	if t.scan != nil {
		return t.scan(row, key)
	}
	var record []byte
	if err := row.Scan(key, &record); err != nil {
		return item, err
	}
	return decode[T](record)
}

func (t table[T]) get(ctx context.Context, conn db.DBTX, id string) (T, error) {
	var args filter.Args
	sql := t.selectSQL(ctx, &args) + " AND " + t.key + " = " + args.Add(id, "text")
	item, err := t.read(conn.QueryRow(ctx, sql, args...), new(string))
	return item, orNotFound(err, t.noun, id)
}

// preventDeletion keeps a row until the transaction ends. Its error is pgx.ErrNoRows if there is none.
func (t table[T]) preventDeletion(ctx context.Context, conn db.DBTX, id string) error {
	sql := "SELECT " + t.key + " FROM " + t.from + " WHERE " + t.key + " = $1 FOR KEY SHARE"
	return conn.QueryRow(ctx, sql, id).Scan(&id)
}

// hint ends an error about a mistyped id with the nearest one that the caller may see, if any is near.
func (t table[T]) hint(ctx context.Context, conn db.DBTX, typed string) string {
	var args filter.Args
	sql := "SELECT coalesce(array_agg(id), '{}') FROM (" + t.selectSQL(ctx, &args) + " LIMIT 10000) AS visible (id)"
	var ids []string
	if err := conn.QueryRow(ctx, sql, args...).Scan(&ids); err != nil {
		return "" // it is only a hint
	}
	return suggest.Hint(typed, ids)
}

// delete removes a row and emits the event for that. It does not ask whether a tenant may.
func (t table[T]) delete(ctx context.Context, tx *tx, id string, boot bool) error {
	sql := "DELETE FROM " + t.from + " WHERE " + t.key + " = $1 RETURNING " + t.key
	if err := tx.QueryRow(ctx, sql, id).Scan(&id); err != nil {
		return orNotFound(err, t.noun, id)
	}
	tx.emitBoot(&v1.Event{Type: t.noun + ".deleted", ResourceId: id, CustomerId: TenantOf(ctx)}, boot)
	return nil
}

// changes names the fields in which a resource differs from the stored one.
func (t table[T]) changes(ctx context.Context, conn db.DBTX, id string, item T) []string {
	before, err := t.get(ctx, conn, id)
	if err != nil {
		return nil // it is new, or the write will meet the same failure
	}
	return ChangedFields(before, item)
}

func decode[T proto.Message](record []byte) (T, error) {
	var zero T
	message, _ := zero.ProtoReflect().New().Interface().(T)
	err := proto.Unmarshal(record, message)
	return message, err
}
