package api

import (
	"context"
	"strings"
	"time"

	"google.golang.org/grpc"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/process/loop"
)

type installerService struct {
	v1.UnimplementedInstallerServiceServer
	*API
}

func (s installerService) Enroll(ctx context.Context, req *v1.EnrollRequest) (*v1.EnrollResponse, error) {
	if err := secrets.CheckPublicKey(req.GetPublicKey()); err != nil {
		return nil, err
	}
	attemptID, err := s.Store.Enroll(ctx, req.GetToken(), req.GetPublicKey())
	if err != nil {
		return nil, err
	}
	certificate, err := s.Authority.SignInstaller(attemptID, req.GetPublicKey())
	return &v1.EnrollResponse{Certificate: certificate}, err
}

func (s installerService) WatchTask(req *v1.WatchTaskRequest, stream grpc.ServerStreamingServer[v1.Task]) error {
	ctx, id := stream.Context(), req.GetAttemptId()
	withdrawn, stop := s.Feed.Signal(func(event store.Event) bool {
		return event.GetType() == "boot.installer_withdrawn" && strings.HasPrefix(id, event.GetRunId())
	})
	defer stop()

	attempt, err := s.Store.Attempt(ctx, id)
	if err == nil {
		err = stream.Send(attempt.Task)
	}
	for err == nil {
		if err = loop.Pause(ctx, time.Minute, withdrawn); err == nil {
			_, err = s.Store.Attempt(ctx, id)
		}
	}
	return err
}

func (s installerService) Report(ctx context.Context, req *v1.ReportRequest) (*v1.ReportResponse, error) {
	if outcome := req.GetOutcome(); outcome.GetSshHostKey() != "" {
		var err error
		if outcome.SshHostKey, err = secrets.CanonicalSSHKey(outcome.GetSshHostKey()); err != nil {
			return nil, fault.Invalid("outcome.ssh_host_key", "%v", err)
		}
	}
	return &v1.ReportResponse{}, s.Store.Report(ctx, req)
}
