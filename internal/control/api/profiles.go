package api

import (
	"context"
	"strings"

	"google.golang.org/protobuf/types/known/emptypb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/fault"
)

type profileService struct {
	v1.UnimplementedBootProfileServiceServer
	*API
}

func (s profileService) PutBootProfile(ctx context.Context, req *v1.PutBootProfileRequest) (*v1.BootProfile, error) {
	// Its templates are run only for a caller who may store it.
	if err := s.Store.CheckProfileTarget(ctx, req.GetProfile().GetMachineId()); err != nil {
		return nil, err
	}
	if err := boot.PrepareProfile(req.GetProfile()); err != nil {
		field, cause, _ := strings.Cut(err.Error(), ": ")
		return nil, fault.Invalid("profile."+field, "%s", cause)
	}
	if err := s.Store.PutProfile(ctx, req.GetProfile()); err != nil {
		return nil, err
	}
	return req.GetProfile(), nil
}

func (s profileService) GetBootProfile(ctx context.Context, req *v1.GetBootProfileRequest) (*v1.BootProfile, error) {
	return s.Store.Profile(ctx, req.GetProfileId())
}

func (s profileService) ListBootProfiles(ctx context.Context, req *v1.ListBootProfilesRequest) (*v1.ListBootProfilesResponse, error) {
	profiles, next, err := list(ctx, req, s.Store.Profiles)
	return &v1.ListBootProfilesResponse{Profiles: profiles, NextPageToken: next}, err
}

func (s profileService) DeleteBootProfile(ctx context.Context, req *v1.DeleteBootProfileRequest) (*emptypb.Empty, error) {
	if err := s.Store.DeleteProfile(ctx, req.GetProfileId(), req.GetForce()); err != nil {
		return nil, err
	}
	return &emptypb.Empty{}, nil
}
