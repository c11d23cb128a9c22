package download

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// stallTimeout breaks a connection that delivers nothing.
const stallTimeout = 30 * time.Second

// Reader reads a URL, and goes on where it was when the connection breaks.
type Reader struct {
	ctx      context.Context
	client   Client
	url      string
	patience time.Duration
	logf     func(string, ...any)

	offset int64
	total  int64
	done   bool

	body    io.ReadCloser
	stalled *time.Timer
	abort   context.CancelCauseFunc
}

// NewReader connects at the first read. patience ends the tries to get a new connection.
func NewReader(ctx context.Context, client Client, url string, patience time.Duration, logf func(string, ...any)) *Reader {
	return &Reader{ctx: ctx, client: client, url: url, patience: patience, logf: logf}
}

// Size is the file's size once it is being read, or negative if the server does not say.
func (r *Reader) Size() int64 { return r.total }

func (r *Reader) Read(into []byte) (int, error) {
	if r.done {
		return 0, io.EOF
	}
	failingSince := time.Now()
	for {
		// An outage is logged once: when a connection breaks, or when the very first cannot be made.
		newOutage := r.body != nil || r.stalled == nil
		n, err := r.readOnce(into)
		if err == nil || r.done {
			return n, err
		}
		r.Close()
		if n > 0 {
			return n, nil
		}
		if r.ctx.Err() != nil {
			return 0, fmt.Errorf("download %s: %w", r.url, context.Cause(r.ctx))
		}
		if fault.IsPermanent(err) || time.Since(failingSince) >= r.patience {
			return 0, fmt.Errorf("download %s: %w", r.url, err)
		}
		if newOutage {
			r.logf("the download is interrupted at %d MiB, and will resume: %v", r.offset>>20, err)
		}
		_ = loop.Pause(r.ctx, time.Second, nil) // an end shows in the next round
	}
}

// readOnce connects if need be, and reads. It sets done at the end of the file.
func (r *Reader) readOnce(into []byte) (int, error) {
	if r.body == nil {
		if err := r.open(); err != nil {
			return 0, err
		}
	}
	r.stalled.Reset(stallTimeout)
	n, err := r.body.Read(into)
	r.stalled.Stop()
	r.offset += int64(n)
	r.done = err == io.EOF // a wrapped EOF is a broken connection
	return n, err
}

var errStalled = errors.New("the server has stopped sending")

func (r *Reader) open() error {
	ctx, abort := context.WithCancelCause(r.ctx)
	r.abort = abort
	r.stalled = time.AfterFunc(stallTimeout, func() { abort(errStalled) })
	defer r.stalled.Stop()
	var span string
	if r.offset > 0 {
		span = fmt.Sprintf("bytes=%d-", r.offset)
	}
	resp, err := get(ctx, r.client, r.url, span) //nolint:bodyclose // Close does
	if err != nil {
		return err
	}
	r.body = resp.Body

	resumed := strings.HasPrefix(resp.Header.Get("Content-Range"), fmt.Sprintf("bytes %d-", r.offset))
	switch {
	case resp.StatusCode == http.StatusPartialContent && resumed:
		return nil
	case resp.StatusCode == http.StatusOK:
		// A server may ignore Range. If it also has another file by now, the checksum will tell.
		r.total = resp.ContentLength
		return r.skip(r.offset)
	}
	return Refusal(resp.StatusCode)
}

func (r *Reader) skip(size int64) error {
	for size > 0 {
		r.stalled.Reset(stallTimeout)
		n, err := io.CopyN(io.Discard, r.body, min(size, 256<<10))
		if err != nil {
			return fmt.Errorf("resume: %w", err)
		}
		size -= n
	}
	return nil
}

// get asks for a span of a file, or for all of it if span is empty.
func get(ctx context.Context, client Client, url, span string) (*http.Response, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return nil, fault.Permanent(err)
	}
	if span != "" {
		req.Header.Set("Range", span)
	}
	resp, err := client.Do(req)
	if err != nil {
		return nil, Explain(err)
	}
	return resp, nil
}

// Close ends the connection. It never fails.
func (r *Reader) Close() error {
	if r.abort != nil {
		r.abort(nil)
	}
	if r.body != nil {
		r.body.Close()
		r.body = nil
	}
	return nil
}
