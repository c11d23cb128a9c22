package api

import (
	"context"
	"time"

	"google.golang.org/grpc"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
)

type replicationService struct {
	v1.UnimplementedReplicationServiceServer
	*API
}

// heartbeat is how often a following edge is told that nothing has changed.
const heartbeat = 4 * time.Second

func (s replicationService) Replicate(req *v1.ReplicateRequest, stream grpc.ServerStreamingServer[v1.BootChanges]) error {
	ctx := stream.Context()
	changed, stop := s.Feed.Signal(func(event store.Event) bool { return event.Boot })
	defer stop()
	if err := s.Store.Relay(ctx); err != nil {
		return err
	}
	position := req.GetPosition()
	for {
		reached, err := s.Store.BootChanges(ctx, position, stream.Send)
		if err != nil {
			return err
		}
		if !req.GetFollow() {
			return nil
		}
		position = reached
		if err := loop.Pause(ctx, heartbeat, changed); err != nil {
			return err
		}
	}
}

func (s replicationService) ReportEdge(ctx context.Context, req *v1.ReportEdgeRequest) (*v1.ReportEdgeResponse, error) {
	if err := s.Store.ReportEdge(ctx, req); err != nil {
		return nil, err
	}
	return &v1.ReportEdgeResponse{}, nil
}

func (s replicationService) IssueEdgeCertificate(
	_ context.Context, req *v1.IssueEdgeCertificateRequest,
) (*v1.IssueEdgeCertificateResponse, error) {
	certificate, err := s.Authority.SignEdge(req.GetPublicKey())
	if err != nil {
		return nil, err
	}
	return &v1.IssueEdgeCertificateResponse{Certificate: certificate, Authority: s.Authority.Certificate()}, nil
}
