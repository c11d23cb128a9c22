// Package fetch streams an image: it downloads, resumes, unpacks and verifies.
package fetch

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/process/loop"
)

const (
	// stallTimeout breaks a connection that delivers nothing, and patience ends the tries to get a new one.
	stallTimeout = 30 * time.Second
	patience     = 5 * time.Minute
)

var web = &http.Client{Transport: &http.Transport{DisableCompression: true, ReadBufferSize: 256 << 10}}

// download reads a URL, and goes on where it was when the connection breaks.
type download struct {
	ctx    context.Context
	url    string
	logf   func(string, ...any)
	offset int64
	// total is the file's size, or negative if the server does not say.
	total int64
	done  bool

	body    io.ReadCloser
	stalled *time.Timer
	abort   context.CancelFunc
}

func (d *download) Read(into []byte) (int, error) {
	if d.done {
		return 0, io.EOF
	}
	failingSince := time.Now()
	for {
		// An outage is logged once: when a connection breaks, or when the very first cannot be made.
		newOutage := d.body != nil || d.stalled == nil
		n, err := d.readOnce(into)
		if err == nil || d.done {
			return n, err
		}
		d.Close()
		if n > 0 {
			return n, nil
		}
		if d.ctx.Err() != nil {
			return 0, fmt.Errorf("download %s: %w", d.url, context.Cause(d.ctx))
		}
		if fault.IsPermanent(err) || time.Since(failingSince) > patience {
			return 0, fmt.Errorf("download %s: %w", d.url, err)
		}
		if newOutage {
			d.logf("the download is interrupted at %d MiB, and will resume: %v", d.offset>>20, err)
		}
		_ = loop.Pause(d.ctx, time.Second, nil) // an end shows in the next round
	}
}

// readOnce connects if need be, and reads. It sets done at the end of the file.
func (d *download) readOnce(into []byte) (int, error) {
	if d.body == nil {
		if err := d.open(); err != nil {
			return 0, err
		}
	}
	d.stalled.Reset(stallTimeout)
	n, err := d.body.Read(into)
	d.stalled.Stop()
	d.offset += int64(n)
	d.done = isEnd(err)
	return n, err
}

// isEnd reports whether a reader has come to its proper end.
func isEnd(err error) bool {
	return err == io.EOF //nolint:errorlint // a wrapped EOF is a broken connection
}

func (d *download) open() error {
	var ctx context.Context
	ctx, d.abort = context.WithCancel(d.ctx)
	d.stalled = time.AfterFunc(stallTimeout, d.abort)
	defer d.stalled.Stop()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, d.url, nil)
	if err != nil {
		return fault.Permanent(err)
	}
	if d.offset > 0 {
		req.Header.Set("Range", fmt.Sprintf("bytes=%d-", d.offset))
	}
	resp, err := web.Do(req) //nolint:bodyclose // Close does
	if _, untrusted := errors.AsType[*tls.CertificateVerificationError](err); untrusted {
		return fault.Permanent(err)
	}
	if err != nil {
		return err
	}
	d.body = resp.Body

	code := resp.StatusCode
	resumed := strings.HasPrefix(resp.Header.Get("Content-Range"), fmt.Sprintf("bytes %d-", d.offset))
	switch {
	case code >= 500 || code == http.StatusTooManyRequests || code == http.StatusRequestTimeout:
		return errors.New(resp.Status)
	case code == http.StatusPartialContent && resumed:
		return nil
	case code == http.StatusOK:
		// A server may ignore Range. If it also has another file by now, the checksum will tell.
		d.stalled.Stop()
		d.total = resp.ContentLength
		_, err = io.CopyN(io.Discard, d.body, d.offset)
		return err
	}
	return fault.Permanent(fmt.Errorf("%s; check the image's url", resp.Status))
}

func (d *download) Close() {
	if d.abort != nil {
		d.abort()
	}
	if d.body != nil {
		d.body.Close()
		d.body = nil
	}
}
