package api

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/base64"
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
)

const defaultPageSize, maxPageSize = 1000, 10_000

type listRequest interface {
	proto.Message
	GetFilter() string
	GetPageSize() int32
	GetPageToken() string
}

// list returns one page and the token for the next.
func list[T any](ctx context.Context, req listRequest, read func(context.Context, store.Query) (store.Page[T], error)) ([]T, string, error) {
	query := store.Query{Filter: req.GetFilter(), Limit: cmp.Or(int(req.GetPageSize()), defaultPageSize)}
	if query.Limit < 0 || query.Limit > maxPageSize {
		return nil, "", fault.Invalid("page_size", "must be from 0 to the limit of %d", maxPageSize)
	}
	if token := req.GetPageToken(); token != "" {
		raw, _ := base64.RawURLEncoding.DecodeString(token)
		query.After = string(raw[min(len(raw), checksumBytes):])
		if token != pageToken(req, query.After) || query.After == "" || query.After != lifecycle.Printable(query.After) {
			return nil, "", fault.Invalid("page_token", "is not from this list with this filter; start again without one")
		}
	}
	page, err := read(ctx, query)
	if err != nil || page.Last == "" {
		return page.Items, "", err
	}
	return page.Items, pageToken(req, page.Last), nil
}

const checksumBytes = 9

// pageToken holds the last key of a page. A key gives no access, so the checksum needs no secret: it
// catches a token that was altered or belongs to another query.
func pageToken(req listRequest, key string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s\x00%s\x00%s", proto.MessageName(req), req.GetFilter(), key))
	return base64.RawURLEncoding.EncodeToString(append(sum[:checksumBytes], key...))
}
