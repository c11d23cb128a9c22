package api

import (
	"context"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/network/mac"
)

type edgeService struct {
	v1.UnimplementedEdgeServiceServer
	*API
}

func (s edgeService) ListEdges(ctx context.Context, req *v1.ListEdgesRequest) (*v1.ListEdgesResponse, error) {
	edges, next, err := list(ctx, req, s.Store.Edges)
	return &v1.ListEdgesResponse{Edges: edges, NextPageToken: next}, err
}

func (s edgeService) SyncEdges(ctx context.Context, _ *v1.SyncEdgesRequest) (*v1.SyncEdgesResponse, error) {
	if err := s.Store.RequestFullSync(ctx); err != nil {
		return nil, err
	}
	position, err := s.Store.BootPosition(ctx)
	if err != nil {
		return nil, err
	}
	return &v1.SyncEdgesResponse{Revision: position.GetRevision()}, nil
}

func (s edgeService) ExplainBoot(ctx context.Context, req *v1.ExplainBootRequest) (*v1.BootExplanation, error) {
	addr, err := mac.Parse(req.GetMac())
	if err != nil {
		return nil, fault.Invalid("mac", "%v", err)
	}
	entry, own, role, err := s.Store.BootFacts(ctx, addr)
	if err != nil {
		return nil, err
	}
	return boot.Explain(addr.String(), entry, own, role), nil
}

func (s edgeService) ListUnknownMacs(ctx context.Context, req *v1.ListUnknownMacsRequest) (*v1.ListUnknownMacsResponse, error) {
	macs, next, err := list(ctx, req, s.Store.UnknownMACs)
	return &v1.ListUnknownMacsResponse{UnknownMacs: macs, NextPageToken: next}, err
}
