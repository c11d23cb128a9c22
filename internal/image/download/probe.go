package download

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
)

// Stamp tells a file from what was at its URL before.
type Stamp struct {
	// Size is 0 if unknown.
	Size int64
	// Revision changes with the content. It is empty if the server says nothing that does.
	Revision string
}

// Probe asks for a file's first byte. HEAD would be refused where a URL is signed for GET.
func Probe(ctx context.Context, client Client, url string) (Stamp, error) {
	resp, err := get(ctx, client, url, "bytes=0-0")
	if err != nil {
		return Stamp{}, fmt.Errorf("download %s: %w", url, err)
	}
	defer resp.Body.Close()
	stamp := Stamp{Revision: resp.Header.Get("ETag") + resp.Header.Get("Last-Modified")}
	switch resp.StatusCode {
	case http.StatusOK:
		stamp.Size = max(resp.ContentLength, 0)
	case http.StatusPartialContent:
		_, total, _ := strings.Cut(resp.Header.Get("Content-Range"), "/")
		size, _ := strconv.ParseInt(total, 10, 64) // it may be "*"
		stamp.Size = max(size, 0)
		_, _ = io.CopyN(io.Discard, resp.Body, 2) // so that the connection can be used again
	case http.StatusRequestedRangeNotSatisfiable:
		// The file is empty.
	default:
		return Stamp{}, fmt.Errorf("download %s: %w", url, Refusal(resp.StatusCode))
	}
	return stamp, nil
}
