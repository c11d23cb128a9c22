package store

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/network/mac"
	"github.com/metalrun/metalrun/internal/text/suggest"
)

// Query asks for one page of a list.
type Query struct {
	Filter string
	// After is the key of the last item of the page before, or empty.
	After string
	Limit int

	// parent, if set, is the id of what the listed rows belong to.
	parent string
}

// Page is part of a list.
type Page[T any] struct {
	Items []T
	// Last is the key to go on after, or empty at the end of the list.
	Last string
}

// maxPageBytes keeps a page under the 4 MiB that gRPC clients accept by default.
const maxPageBytes = 3 << 20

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
	if tenant := TenantOf(ctx); tenant != "" && t.visible == "" {
		sql += " AND FALSE"
	} else if tenant != "" {
		sql += " AND (" + strings.ReplaceAll(t.visible, "$1", args.Add(tenant, "text")) + ")"
	}
	return sql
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

// pageSQL pages by key, so that a page costs the same at any depth and writes cannot shift it. It reads
// at least one row more than the page can take, if there is one.
func (t table[T]) pageSQL(ctx context.Context, query Query, args *filter.Args) (string, error) {
	parsed, err := filter.Parse(query.Filter, t.fields)
	if err != nil {
		return "", err
	}
	if _, err := strconv.ParseInt(query.After, 10, 64); err != nil && query.After != "" && t.keyType == "bigint" {
		return "", fault.Invalid("page_token", "is not from this list; start again without one")
	}
	rows, beyond, order := t.fromSQL(ctx, args)+" AND "+parsed.SQL(args), " > ", t.key
	if t.newestFirst {
		beyond, order = " < ", t.key+" DESC"
	}
	if t.parent != "" {
		rows += " AND " + t.parent + " = " + args.Add(query.parent, "text")
	}
	if query.After != "" {
		rows += " AND " + t.key + beyond + args.Add(query.After, "text::"+cmp.Or(t.keyType, "text"))
	}
	rows += fmt.Sprintf(" ORDER BY %s.%s LIMIT %d", t.from, order, query.Limit+1)
	if !t.large {
		return t.selectList() + rows, nil
	}
	const sizeBefore = "sum(octet_length(record)) OVER (ORDER BY page.%s ROWS BETWEEN UNBOUNDED PRECEDING AND 2 PRECEDING)"
	return fmt.Sprintf("%s FROM (SELECT page.*, "+sizeBefore+" AS size FROM (SELECT *%s) AS page) AS sized WHERE coalesce(size, 0) <= %d ORDER BY sized.%s",
		t.selectList(), order, rows, maxPageBytes, order), nil
}

func (t table[T]) list(ctx context.Context, conn db.DBTX, query Query) (page Page[T], err error) {
	var args filter.Args
	sql, err := t.pageSQL(ctx, query, &args)
	if err != nil {
		return page, err
	}

	// An unnamed statement is planned for its own values, and does not crowd the statement cache.
	rows, err := conn.Query(ctx, sql, append([]any{pgx.QueryExecModeCacheDescribe}, args...)...)
	if err != nil {
		return page, err
	}
	defer rows.Close()
	var key string
	for size := 0; rows.Next(); {
		last := key
		item, err := t.read(rows, &key)
		if err != nil {
			return page, err
		}
		if size += proto.Size(item); len(page.Items) == query.Limit || (size > maxPageBytes && last != "") {
			page.Last = last
			break
		}
		page.Items = append(page.Items, item)
	}
	return page, rows.Err()
}

// keep holds off the deletion of a row until the transaction ends. Its error is pgx.ErrNoRows if there is none.
func (t table[T]) keep(ctx context.Context, conn db.DBTX, id string) error {
	return conn.QueryRow(ctx, "SELECT "+t.key+" FROM "+t.from+" WHERE "+t.key+" = $1 FOR KEY SHARE", id).Scan(&id)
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
	err := tx.QueryRow(ctx, "DELETE FROM "+t.from+" WHERE "+t.key+" = $1 RETURNING "+t.key, id).Scan(&id)
	tx.emitBoot(&v1.Event{Type: t.noun + ".deleted", ResourceId: id, CustomerId: TenantOf(ctx)}, boot)
	return orNotFound(err, t.noun, id)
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
	return message, proto.Unmarshal(record, message)
}

// textFields are filter fields that have a column of the same name.
func textFields(names ...string) filter.Schema {
	schema := filter.Schema{}
	for _, name := range names {
		schema[name] = filter.Field{Column: name}
	}
	return schema
}

func withFields(schema, more filter.Schema) filter.Schema {
	maps.Copy(schema, more)
	return schema
}

func timeField(column string) filter.Field { return filter.Field{Type: filter.Time, Column: column} }

func enumField(column string, enum protoreflect.Enum) filter.Field {
	var names []string
	for values, i := enum.Descriptor().Values(), 1; i < values.Len(); i++ {
		names = append(names, string(values.Get(i).Name()))
	}
	return filter.Field{Column: column, Canonical: filter.OneOf(names...)}
}

func canonicalMAC(text string) (string, error) {
	addr, err := mac.Parse(text)
	return addr.String(), err
}

// IDs returns the id of every item of a list.
func IDs[T any](ctx context.Context, list func(context.Context, Query) (Page[T], error), id func(T) string) (ids []string, err error) {
	err = Each(ctx, list, "", func(item T) { ids = append(ids, id(item)) })
	return ids, err
}

// Each visits the items of a list that pass a filter, from all its pages.
func Each[T any](ctx context.Context, list func(context.Context, Query) (Page[T], error), filter string, visit func(T)) error {
	for query := (Query{Filter: filter, Limit: 2000}); ; {
		page, err := list(ctx, query)
		for _, item := range page.Items {
			visit(item)
		}
		if query.After = page.Last; err != nil || page.Last == "" {
			return err
		}
	}
}
