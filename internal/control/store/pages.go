package store

import (
	"cmp"
	"context"
	"fmt"
	"strconv"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/gen/db"
	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/internal/fault"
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

// pageSQL pages by key, so that a page costs the same at any depth and writes cannot shift it. It reads
// at least one row more than the page can take, if there is one.
func (t table[T]) pageSQL(ctx context.Context, query Query, args *filter.Args) (string, error) {
	parsed, err := filter.Parse(query.Filter, t.fields)
	if err != nil {
		return "", err
	}
	if query.After != "" && t.keyType == "bigint" {
		if _, err := strconv.ParseInt(query.After, 10, 64); err != nil {
			return "", fault.Invalid("page_token", "is not from this list; start again without one")
		}
	}
	beyond := " > "
	order := t.key
	if t.newestFirst {
		beyond = " < "
		order = t.key + " DESC"
	}

	rows := t.fromSQL(ctx, args)
	rows += " AND " + parsed.SQL(args)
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
	sized := fmt.Sprintf("SELECT page.*, "+sizeBefore+" AS size FROM (SELECT *%s) AS page", order, rows)
	return fmt.Sprintf("%s FROM (%s) AS sized WHERE coalesce(size, 0) <= %d ORDER BY sized.%s",
		t.selectList(), sized, maxPageBytes, order), nil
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
	size := 0
	for rows.Next() {
		last := key
		item, err := t.read(rows, &key)
		if err != nil {
			return page, err
		}
		size += proto.Size(item)
		tooLarge := size > maxPageBytes && last != "" // the first item is always taken
		if len(page.Items) == query.Limit || tooLarge {
			page.Last = last
			break
		}
		page.Items = append(page.Items, item)
	}
	return page, rows.Err()
}

// IDs returns the id of every item of a list.
func IDs[T any](ctx context.Context, list func(context.Context, Query) (Page[T], error), id func(T) string) (ids []string, err error) {
	err = Each(ctx, list, "", func(item T) { ids = append(ids, id(item)) })
	return ids, err
}

// Each visits the items of a list that pass a filter, from all its pages.
func Each[T any](ctx context.Context, list func(context.Context, Query) (Page[T], error), filter string, visit func(T)) error {
	query := Query{Filter: filter, Limit: 2000}
	for {
		page, err := list(ctx, query)
		// What was read before a failure is visited too.
		for _, item := range page.Items {
			visit(item)
		}
		if err != nil {
			return err
		}
		if page.Last == "" {
			return nil
		}
		query.After = page.Last
	}
}
