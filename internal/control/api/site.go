package api

import (
	"context"
	"errors"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/doctor"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/internal/fault"
)

type siteService struct {
	v1.UnimplementedSiteServiceServer
	*API
}

func (s siteService) Diagnose(ctx context.Context, req *v1.DiagnoseRequest) (*v1.DiagnoseResponse, error) {
	checks, err := doctor.Diagnose(ctx, s.Site, req.GetMachineId())
	if err != nil {
		return nil, err
	}
	return &v1.DiagnoseResponse{Checks: checks}, nil
}

func (s siteService) ResealSecrets(ctx context.Context, _ *v1.ResealSecretsRequest) (*v1.ResealSecretsResponse, error) {
	count, err := s.Store.Reseal(ctx)
	if errors.Is(err, secrets.ErrWrongKey) {
		return nil, fault.FailedPrecondition.Errorf(
			"some secret is sealed with a key that this apiserver's key file lacks; nothing was changed")
	}
	if err != nil {
		return nil, err
	}
	return &v1.ResealSecretsResponse{Resealed: int32(count)}, nil
}
