// Package stubapi is as much of an apiserver as an edge needs to prepare images and to serve installers. A test or a
// benchmark gives its orders and tasks directly, with no database and no run.
package stubapi

import (
	"context"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/secrets"
)

// The one machine in the boot tables.
const (
	MachineID = "m"
	MAC       = "02:00:00:00:00:01"
)

// Server is the stub. It takes any token.
type Server struct {
	v1.UnimplementedReplicationServiceServer
	v1.UnimplementedInstallerServiceServer
	v1.UnimplementedPreparationServiceServer
	// URL and TokenFile are for an edge's config, and Pin for an installer.
	URL, TokenFile, Pin string

	t         testing.TB
	authority *secrets.Authority

	mu sync.Mutex
	// changed is closed, and replaced, at each change of what follows.
	changed  chan struct{}
	edge     *v1.ReportEdgeRequest
	attempts map[string]*v1.Task
	outcomes map[string]*v1.Outcome
	orders   *v1.ImageOrders
	checks   int64
	reports  []*v1.ReportImageRequest
	refusals int
	uploads  map[string][]byte
}

// New starts a server that lasts as long as the test.
func New(t testing.TB) *Server {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	text, err := secrets.NewAuthorityPEM()
	check(err)
	authority, err := secrets.ParseAuthority(text)
	check(err)
	certificate, err := x509.ParseCertificate(authority.Certificate())
	check(err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	s := &Server{
		URL:       "http://" + listener.Addr().String(),
		TokenFile: filepath.Join(t.TempDir(), "token"),
		Pin:       fmt.Sprintf("%x", sha256.Sum256(certificate.RawSubjectPublicKeyInfo)),
		t:         t,
		authority: authority,
		changed:   make(chan struct{}),
		attempts:  map[string]*v1.Task{},
		outcomes:  map[string]*v1.Outcome{},
		orders:    &v1.ImageOrders{Etag: "none"},
		uploads:   map[string][]byte{},
	}
	check(os.WriteFile(s.TokenFile, []byte("any-token-will-do"), 0o600))

	server := grpc.NewServer()
	v1.RegisterReplicationServiceServer(server, s)
	v1.RegisterInstallerServiceServer(server, s)
	v1.RegisterPreparationServiceServer(server, s)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	return s
}

func (s *Server) change(apply func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	apply()
	close(s.changed)
	s.changed = make(chan struct{})
}

// await asks a question under the lock, at each change.
func (s *Server) await(ctx context.Context, holds func() bool) error {
	for {
		s.mu.Lock()
		done := holds()
		changed := s.changed
		s.mu.Unlock()
		if done {
			return nil
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// until is await for the test's own goroutine.
func (s *Server) until(what string, holds func() bool) {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), 3*time.Minute)
	defer cancel()
	if err := s.await(ctx, holds); err != nil {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.t.Fatalf("gave up waiting until %s; the last reports were %v", what, s.reports[max(len(s.reports)-3, 0):])
	}
}

// AwaitEdge returns an edge's report once that serves the boot tables.
func (s *Server) AwaitEdge() (report *v1.ReportEdgeRequest) {
	s.t.Helper()
	s.until("an edge is live", func() bool {
		report = s.edge
		return report.GetPosition() != nil && !report.GetLeaving()
	})
	return report
}

// Replicate sends the one machine, and then signs of life.
func (s *Server) Replicate(req *v1.ReplicateRequest, stream grpc.ServerStreamingServer[v1.BootChanges]) error {
	position := &v1.BootPosition{Revision: 1}
	entry := &v1.BootEntry{MachineId: MachineID, MacAddresses: []string{MAC}, Hostname: MachineID, Architecture: "amd64", InstanceId: "i"}
	err := stream.Send(&v1.BootChanges{Full: true, Entries: []*v1.BootEntry{entry}, Position: position})
	for err == nil && req.GetFollow() {
		select {
		case <-time.After(5 * time.Second):
			err = stream.Send(&v1.BootChanges{Position: position})
		case <-stream.Context().Done():
			return nil
		}
	}
	return err
}

// ReportEdge keeps the last report.
func (s *Server) ReportEdge(_ context.Context, req *v1.ReportEdgeRequest) (*v1.ReportEdgeResponse, error) {
	s.change(func() { s.edge = req })
	return &v1.ReportEdgeResponse{}, nil
}

// IssueEdgeCertificate signs any key.
func (s *Server) IssueEdgeCertificate(_ context.Context, req *v1.IssueEdgeCertificateRequest) (*v1.IssueEdgeCertificateResponse, error) {
	certificate, err := s.authority.SignEdge(req.GetPublicKey())
	return &v1.IssueEdgeCertificateResponse{Certificate: certificate, Authority: s.authority.Certificate()}, err
}

// Offer makes a live attempt at writing an image. Its id is also its installer's token.
func (s *Server) Offer(attemptID string, write *v1.WriteImageTask) {
	task := &v1.Task{MachineId: MachineID, MacAddresses: []string{MAC}, Kind: &v1.Task_WriteImage{WriteImage: write}}
	s.change(func() { s.attempts[attemptID] = task })
}

// Withdraw ends an attempt.
func (s *Server) Withdraw(attemptID string) { s.change(func() { delete(s.attempts, attemptID) }) }

// Outcome returns what an attempt's installer has reported, or nil.
func (s *Server) Outcome(attemptID string) *v1.Outcome {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.outcomes[attemptID]
}

var errAttemptOver = status.Error(codes.FailedPrecondition, "the attempt is over; stop")

func (s *Server) task(attemptID string) *v1.Task {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.attempts[attemptID]
}

// Enroll takes an attempt's id for its token.
func (s *Server) Enroll(_ context.Context, req *v1.EnrollRequest) (*v1.EnrollResponse, error) {
	certificate, err := s.authority.SignInstaller(req.GetToken(), req.GetPublicKey())
	return &v1.EnrollResponse{Certificate: certificate}, err
}

// WatchTask stays open until the attempt is withdrawn.
func (s *Server) WatchTask(req *v1.WatchTaskRequest, stream grpc.ServerStreamingServer[v1.Task]) error {
	task := s.task(req.GetAttemptId())
	if task == nil {
		return errAttemptOver
	}
	if err := stream.Send(task); err != nil {
		return err
	}
	if err := s.await(stream.Context(), func() bool { return s.attempts[req.GetAttemptId()] == nil }); err != nil {
		return err
	}
	return errAttemptOver
}

// Report keeps an outcome.
func (s *Server) Report(_ context.Context, req *v1.ReportRequest) (*v1.ReportResponse, error) {
	if s.task(req.GetAttemptId()) == nil {
		return nil, errAttemptOver
	}
	if req.GetOutcome() != nil {
		s.change(func() { s.outcomes[req.GetAttemptId()] = req.GetOutcome() })
	}
	return &v1.ReportResponse{}, nil
}
