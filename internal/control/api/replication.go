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
	ctx, position := stream.Context(), req.GetPosition()
	changed, stop := s.Feed.Signal(func(event store.Event) bool { return event.Boot })
	defer stop()
	err := s.Store.Relay(ctx)
	for err == nil {
		if position, err = s.Store.BootChanges(ctx, position, stream.Send); err != nil || !req.GetFollow() {
			break
		}
		err = loop.Pause(ctx, heartbeat, changed)
	}
	return err
}

func (s replicationService) ReportEdge(ctx context.Context, req *v1.ReportEdgeRequest) (*v1.ReportEdgeResponse, error) {
	return &v1.ReportEdgeResponse{}, s.Store.ReportEdge(ctx, req)
}

func (s replicationService) IssueEdgeCertificate(_ context.Context, req *v1.IssueEdgeCertificateRequest) (*v1.IssueEdgeCertificateResponse, error) {
	certificate, err := s.Authority.SignEdge(req.GetPublicKey())
	return &v1.IssueEdgeCertificateResponse{Certificate: certificate, Authority: s.Authority.Certificate()}, err
}
