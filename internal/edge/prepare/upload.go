package prepare

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/image/download"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// uploadedFile is a file that the apiserver keeps in parts.
type uploadedFile struct {
	api    v1.PreparationServiceClient
	sha256 string
}

// stamp has no revision, since a part may be uploaded again.
func (f uploadedFile) stamp(ctx context.Context) (download.Stamp, error) {
	part, err := f.readPart(ctx, 0)
	return download.Stamp{Size: part.GetFileBytes()}, err
}

func (f uploadedFile) open(ctx context.Context, _ time.Duration) (io.ReadCloser, error) {
	return io.NopCloser(&uploadReader{ctx: ctx, file: f}), nil
}

// readPart waits for an apiserver that is away. No report could reach it anyway.
func (f uploadedFile) readPart(ctx context.Context, index int32) (*v1.ImagePart, error) {
	for {
		bounded, cancel := context.WithTimeout(ctx, 30*time.Second)
		part, err := f.api.ReadImagePart(bounded, &v1.ReadImagePartRequest{Sha256: f.sha256, Index: index})
		cancel()
		switch {
		case status.Code(err) == codes.NotFound, err == nil && len(part.GetData()) == 0:
			return nil, fault.Permanent(fmt.Errorf("part %d of the upload: %w; upload the file again", index, fs.ErrNotExist))
		case err == nil:
			return part, nil
		}
		if loop.Pause(ctx, 500*time.Millisecond, nil) != nil {
			return nil, fmt.Errorf("read the upload from the apiserver: %w", err)
		}
	}
}

type uploadReader struct {
	ctx    context.Context
	file   uploadedFile
	next   int32
	unread []byte
	// received is the size of the parts so far.
	received int64
	done     bool
}

func (r *uploadReader) Read(into []byte) (int, error) {
	if len(r.unread) == 0 && r.done {
		return 0, io.EOF
	}
	if len(r.unread) == 0 {
		part, err := r.file.readPart(r.ctx, r.next)
		if err != nil {
			return 0, err
		}
		r.next++
		r.unread = part.GetData()
		r.received += int64(len(r.unread))
		r.done = r.received >= part.GetFileBytes()
	}
	n := copy(into, r.unread)
	r.unread = r.unread[n:]
	return n, nil
}
