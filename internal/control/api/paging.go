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

const (
	defaultPageSize = 1000
	maxPageSize     = 10_000
)

type listRequest interface {
	proto.Message
	GetFilter() string
	GetPageSize() int32
	GetPageToken() string
}

type pageReader[T any] = func(context.Context, store.Query) (store.Page[T], error)

// list returns one page and the token for the next.
func list[T any](ctx context.Context, req listRequest, read pageReader[T]) ([]T, string, error) {
	limit := cmp.Or(int(req.GetPageSize()), defaultPageSize)
	if limit < 0 || limit > maxPageSize {
		return nil, "", fault.Invalid("page_size", "must be from 0 to the limit of %d", maxPageSize)
	}
	after, err := parsePageToken(req)
	if err != nil {
		return nil, "", err
	}
	page, err := read(ctx, store.Query{Filter: req.GetFilter(), Limit: limit, After: after})
	if err != nil {
		return nil, "", err
	}
	if page.Last == "" {
		return page.Items, "", nil
	}
	return page.Items, pageToken(req, page.Last), nil
}

// parsePageToken returns the last key of the page before, or "" for the first page.
func parsePageToken(req listRequest) (string, error) {
	token := req.GetPageToken()
	if token == "" {
		return "", nil
	}
	raw, _ := base64.RawURLEncoding.DecodeString(token) // a broken one fails the comparison
	key := string(raw[min(len(raw), checksumBytes):])
	if token != pageToken(req, key) || key == "" || key != lifecycle.Printable(key) {
		return "", fault.Invalid("page_token", "is not from this list with this filter; start again without one")
	}
	return key, nil
}

const checksumBytes = 9

// pageToken holds the last key of a page. A key gives no access, so the checksum needs no secret: it
// catches a token that was altered or belongs to another query.
func pageToken(req listRequest, key string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s\x00%s\x00%s", proto.MessageName(req), req.GetFilter(), key))
	return base64.RawURLEncoding.EncodeToString(append(sum[:checksumBytes], key...))
}
