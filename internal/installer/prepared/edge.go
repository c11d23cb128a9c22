package prepared

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/image/chunk"
	"github.com/metalrun/metalrun/internal/process/loop"
)

const (
	// patience ends the tries at one call. It lets an edge restart, or prepare the image again.
	patience = 5 * time.Minute
	// callTimeout is long because a whole fleet may share the edge's link. Keepalives find a dead connection.
	callTimeout = 2 * time.Minute
	// MaxCalls is how many chunks may be asked for at once. It leaves some of the 16 streams that an edge allows to the
	// installer's other calls.
	MaxCalls        = 12
	maxManifestSize = 64 << 20
)

// Edge gets a prepared image from a machine's boot edge.
type Edge struct {
	client  v1.ChunkServiceClient
	version string
	logf    func(string, ...any)
	// failing keeps an outage to one line of the log.
	failing atomic.Bool
}

// NewEdge takes the installer's certified connection, and its task's version.
func NewEdge(conn grpc.ClientConnInterface, version string, logf func(string, ...any)) *Edge {
	return &Edge{client: v1.NewChunkServiceClient(conn), version: version, logf: logf}
}

// ErrLacking is the error for a version that the edge does not have.
var ErrLacking = errors.New("this machine's edge does not have the prepared image")

// Manifest returns that of the version.
func (e *Edge) Manifest(ctx context.Context) (*v1.ImageManifest, error) {
	var manifest *v1.ImageManifest
	err := e.persist(ctx, func(ctx context.Context) (err error) {
		manifest, err = e.client.GetManifest(ctx, &v1.GetManifestRequest{Version: e.version}, grpc.MaxCallRecvMsgSize(maxManifestSize))
		if code := status.Code(err); code == codes.NotFound || code == codes.Unimplemented {
			return nil
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	if manifest == nil {
		return nil, ErrLacking
	}
	if got := manifest.GetContents().GetVersion(); got != e.version {
		return nil, fmt.Errorf("the edge sent version %.12s of the image, and not %.12s", got, e.version)
	}
	return manifest, nil
}

// Chunk asks by content, so any edge at the address can answer, whenever it was started.
func (e *Edge) Chunk(ctx context.Context, wanted *v1.ImageChunk) (chunk.Verified, error) {
	req := &v1.GetChunkRequest{Version: e.version, Sha256: wanted.GetSha256()}
	var verified chunk.Verified
	err := e.persist(ctx, func(ctx context.Context) error {
		reply, err := e.client.GetChunk(ctx, req)
		if err != nil {
			return err
		}
		verified, err = chunk.Verify(wanted, reply.GetFrame())
		req.Recheck = err != nil
		return err
	})
	return verified, err
}

// persist repeats a call until it succeeds, is refused, or has failed for too long.
func (e *Edge) persist(ctx context.Context, call func(context.Context) error) error {
	began := time.Now()
	for {
		bounded, cancel := context.WithTimeout(ctx, callTimeout)
		err := call(bounded)
		cancel()
		if err == nil {
			e.failing.Store(false)
			return nil
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		code := status.Code(err)
		if code == codes.FailedPrecondition || code == codes.PermissionDenied || time.Since(began) > patience {
			return fmt.Errorf("get the image from the edge: %w", err)
		}
		if !e.failing.Swap(true) {
			e.logf("the image's transfer is interrupted, and will resume: %v", err)
		}
		_ = loop.Pause(ctx, 250*time.Millisecond, nil) // an end shows in the next round
	}
}
