package edge

import (
	"context"
	"errors"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/edge/cache"
	"github.com/metalrun/metalrun/internal/image/chunk"
)

// chunkService gives an installer the prepared image that its task names, for as long as its attempt is live.
type chunkService struct {
	v1.UnimplementedChunkServiceServer
	*edge
	api v1.InstallerServiceClient

	mu sync.Mutex
	// live has the attempts whose task this edge is relaying. The apiserver ends that stream with the attempt.
	live map[string]*relayedAttempt
}

type relayedAttempt struct {
	task *v1.Task
	// ctx ends when the edge can no longer tell that the attempt is live.
	ctx context.Context
}

func newChunkService(e *edge, api v1.InstallerServiceClient) *chunkService {
	return &chunkService{edge: e, api: api, live: map[string]*relayedAttempt{}}
}

// admit notes that an attempt is live, and keeps its image in the cache, until end is called.
func (s *chunkService) admit(attemptID string, task *v1.Task) (end func()) {
	version := task.GetWriteImage().GetPreparedVersion()
	if version == "" {
		return func() {}
	}
	served := s.images.Serve(version)
	ctx, cancel := context.WithCancel(context.Background())
	attempt := &relayedAttempt{task: task, ctx: ctx}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.live[attemptID] = attempt
	return func() {
		cancel()
		served()
		s.mu.Lock()
		defer s.mu.Unlock()
		// The installer may have opened another stream before this one was seen to break.
		if s.live[attemptID] == attempt {
			delete(s.live, attemptID)
		}
	}
}

// relayed returns nil for an attempt that is not in live.
func (s *chunkService) relayed(attemptID string) *relayedAttempt {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.live[attemptID]
}

// authorize refuses a caller that is not a live attempt with a task to write a version.
func (s *chunkService) authorize(ctx context.Context, version string) error {
	attemptID, err := attemptOf(ctx)
	if err != nil {
		return err
	}
	task, err := s.liveTask(ctx, attemptID)
	if err != nil {
		return err
	}
	if version == "" || task.GetWriteImage().GetPreparedVersion() != version {
		return status.Error(codes.PermissionDenied, "this attempt's task is not to write that image")
	}
	return nil
}

// liveTask asks the apiserver about an attempt whose stream has ended, or goes through another edge.
func (s *chunkService) liveTask(ctx context.Context, attemptID string) (*v1.Task, error) {
	if attempt := s.relayed(attemptID); attempt != nil {
		return attempt.task, nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := s.api.WatchTask(ctx, &v1.WatchTaskRequest{AttemptId: attemptID})
	if err != nil {
		return nil, err
	}
	return stream.Recv()
}

func (s *chunkService) GetManifest(ctx context.Context, req *v1.GetManifestRequest) (*v1.ImageManifest, error) {
	if err := s.authorize(ctx, req.GetVersion()); err != nil {
		return nil, err
	}
	manifest, err := s.images.Manifest(ctx, req.GetVersion())
	if err != nil {
		return nil, cacheStatus(err)
	}
	return manifest, nil
}

func (s *chunkService) GetChunk(ctx context.Context, req *v1.GetChunkRequest) (*v1.GetChunkResponse, error) {
	if err := s.authorize(ctx, req.GetVersion()); err != nil {
		return nil, err
	}
	frame, err := s.images.Frame(req.GetVersion(), req.GetSha256(), req.GetRecheck())
	if err != nil {
		return nil, cacheStatus(err)
	}
	s.metrics.chunkBytes.Add(float64(len(frame)))
	return &v1.GetChunkResponse{Frame: frame}, nil
}

func cacheStatus(err error) error {
	if errors.Is(err, cache.ErrAbsent) || errors.Is(err, chunk.ErrUnknown) {
		return status.Error(codes.NotFound, err.Error())
	}
	return status.Error(codes.Unavailable, err.Error())
}
