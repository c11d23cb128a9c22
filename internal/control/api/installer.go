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
	if err != nil {
		return nil, err
	}
	return &v1.EnrollResponse{Certificate: certificate}, nil
}

func (s installerService) WatchTask(req *v1.WatchTaskRequest, stream grpc.ServerStreamingServer[v1.Task]) error {
	ctx := stream.Context()
	id := req.GetAttemptId()
	withdrawn, stop := s.Feed.Signal(func(event store.Event) bool {
		return event.GetType() == "boot.installer_withdrawn" && strings.HasPrefix(id, event.GetRunId())
	})
	defer stop()

	attempt, err := s.Store.Attempt(ctx, id)
	if err != nil {
		return err
	}
	if err := stream.Send(attempt.Task); err != nil {
		return err
	}
	// The stream stays open for as long as the attempt is active.
	for {
		if err := loop.Pause(ctx, time.Minute, withdrawn); err != nil {
			return err
		}
		if _, err := s.Store.Attempt(ctx, id); err != nil {
			return err
		}
	}
}

func (s installerService) Report(ctx context.Context, req *v1.ReportRequest) (*v1.ReportResponse, error) {
	if req.GetAsksToStart() {
		verdict, err := s.Store.MayStartOS(ctx, req.GetAttemptId())
		if err != nil {
			return nil, err
		}
		return &v1.ReportResponse{Verdict: verdict}, nil
	}
	if outcome := req.GetOutcome(); outcome.GetSshHostKey() != "" {
		key, err := secrets.CanonicalSSHKey(outcome.GetSshHostKey())
		if err != nil {
			return nil, fault.Invalid("outcome.ssh_host_key", "%v", err)
		}
		outcome.SshHostKey = key
	}
	if err := s.Store.Report(ctx, req); err != nil {
		return nil, err
	}
	return &v1.ReportResponse{}, nil
}

func (s installerService) OfferLaunch(ctx context.Context, req *v1.OfferLaunchRequest) (*v1.OfferLaunchResponse, error) {
	if err := s.Store.OfferLaunch(ctx, req.GetOffer()); err != nil {
		return nil, err
	}
	return &v1.OfferLaunchResponse{}, nil
}
