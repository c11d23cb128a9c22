package edge

import (
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/secrets"
)

// pollOnly is an apiserver behind a proxy that breaks every long-lived stream.
type pollOnly struct {
	v1.UnimplementedReplicationServiceServer
	authority *secrets.Authority
	revision  atomic.Int64
	reports   chan *v1.ReportEdgeRequest
}

func (p *pollOnly) IssueEdgeCertificate(
	_ context.Context, req *v1.IssueEdgeCertificateRequest,
) (*v1.IssueEdgeCertificateResponse, error) {
	certificate := must(p.authority.SignEdge(req.GetPublicKey()))
	return &v1.IssueEdgeCertificateResponse{Certificate: certificate, Authority: p.authority.Certificate()}, nil
}

func (p *pollOnly) Replicate(req *v1.ReplicateRequest, stream grpc.ServerStreamingServer[v1.BootChanges]) error {
	if req.GetFollow() {
		return status.Error(codes.Unavailable, "no streams here")
	}
	revision := p.revision.Load()
	return stream.Send(&v1.BootChanges{
		Full:     req.GetPosition() == nil,
		Entries:  []*v1.BootEntry{worker(fmt.Sprint("m-", revision), int(revision))},
		Position: &v1.BootPosition{Revision: revision},
	})
}

func (p *pollOnly) ReportEdge(_ context.Context, req *v1.ReportEdgeRequest) (*v1.ReportEdgeResponse, error) {
	p.reports <- req
	return &v1.ReportEdgeResponse{}, nil
}

func TestPollingKeepsUpWhereStreamsBreak(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	authority := must(secrets.ParseAuthority(must(secrets.NewAuthorityPEM())))
	api := &pollOnly{authority: authority, reports: make(chan *v1.ReportEdgeRequest, 1000)}
	server := grpc.NewServer()
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	v1.RegisterReplicationServiceServer(server, api)
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()

	c := DefaultConfig()
	c.APIURL = listener.Addr().String()
	c.EdgeID = "e"
	c.BootAddr = "127.0.0.1:0"
	c.DataDir = t.TempDir()
	c.TokenFile = t.TempDir() + "/token"
	must(0, os.WriteFile(c.TokenFile, []byte(rand.Text()), 0o600))
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	var running errgroup.Group
	running.Go(func() error { return Run(ctx, c, slog.New(slog.DiscardHandler)) })

	sawError := false
	for api.revision.Load() < 10 || !sawError {
		select {
		case report := <-api.reports:
			revision := api.revision.Load()
			if report.GetPosition().GetRevision() == revision && int64(report.GetMachineCount()) == revision+1 {
				api.revision.Add(1)
			}
			hasError := strings.Contains(report.GetLastError(), "no streams here")
			if sawError && !hasError {
				t.Fatal("a poll that worked hid the error of the stream")
			}
			sawError = hasError
		case <-ctx.Done():
			t.Fatalf("the edge stopped at revision %d, or never reported its error", api.revision.Load())
		}
	}
	stop()
	must(0, running.Wait())
}
