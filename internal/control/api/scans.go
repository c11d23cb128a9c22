package api

import (
	"context"

	"google.golang.org/grpc"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/network/iprange"
)

type scanService struct {
	v1.UnimplementedScanServiceServer
	*API
}

func (s scanService) StartScan(ctx context.Context, req *v1.StartScanRequest) (*v1.Scan, error) {
	addresses, err := iprange.Expand(req.GetRanges()...)
	if err != nil {
		return nil, fault.Invalid("ranges", "%v", err)
	}
	if req.GetMachineIps() != "" {
		if _, err := iprange.Expand(req.GetMachineIps()); err != nil {
			return nil, fault.Invalid("machine_ips", "%v", err)
		}
	}
	for _, id := range req.GetCredentialRefs() {
		if _, err := s.Store.Credential(ctx, id); err != nil {
			return nil, err
		}
	}
	return s.Store.StartScan(ctx, req, len(addresses))
}

func (s scanService) GetScan(ctx context.Context, req *v1.GetScanRequest) (*v1.Scan, error) {
	return s.Store.Scan(ctx, req.GetScanId())
}

func (s scanService) ListScans(ctx context.Context, req *v1.ListScansRequest) (*v1.ListScansResponse, error) {
	scans, next, err := list(ctx, req, s.Store.Scans)
	return &v1.ListScansResponse{Scans: scans, NextPageToken: next}, err
}

func (s scanService) CancelScan(ctx context.Context, req *v1.CancelScanRequest) (*v1.Scan, error) {
	return s.Store.CancelScan(ctx, req.GetScanId())
}

func (s scanService) WatchScan(req *v1.WatchScanRequest, stream grpc.ServerStreamingServer[v1.ScanEvent]) error {
	ended := func(ctx context.Context) (bool, error) {
		scan, err := s.Store.Scan(ctx, req.GetScanId())
		return scan.GetFinishedAt() != nil, err
	}
	return s.followHistory(stream, "discovery", req.GetScanId(), req.GetCursor(), ended, func(event *v1.Event) error {
		sent := &v1.ScanEvent{Ts: event.GetTs(), Cursor: event.GetCursor(), Kind: &v1.ScanEvent_Snapshot{Snapshot: event.GetScan()}}
		if event.GetFinding() != nil {
			sent.Kind = &v1.ScanEvent_Finding{Finding: event.GetFinding()}
		}
		return stream.Send(sent)
	})
}
