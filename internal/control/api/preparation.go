package api

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"time"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
)

type preparationService struct {
	v1.UnimplementedPreparationServiceServer
	*API
	// draining ends the calls that wait, which would hold up a shutdown.
	draining context.Context
}

// orderWait is shorter than the time after which proxies commonly drop a silent call.
const orderWait = 20 * time.Second

func (s preparationService) AwaitImageOrders(ctx context.Context, req *v1.AwaitImageOrdersRequest) (*v1.ImageOrders, error) {
	changed, stop := s.Feed.Signal(store.ChangesImageOrders)
	defer stop()
	timeUp := time.After(orderWait)
	for {
		orders, err := s.readOrders(ctx)
		if err != nil {
			return nil, err
		}
		if orders.GetEtag() != req.GetEtag() {
			return orders, nil
		}
		select {
		case <-changed:
		case <-timeUp:
			return orders, nil
		case <-s.draining.Done():
			return nil, context.Cause(s.draining)
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
}

func (s preparationService) readOrders(ctx context.Context) (*v1.ImageOrders, error) {
	list, err := s.Store.ImageOrders(ctx)
	if err != nil {
		return nil, err
	}
	orders := &v1.ImageOrders{Orders: list}
	encoded, err := proto.MarshalOptions{Deterministic: true}.Marshal(orders)
	if err != nil {
		return nil, err
	}
	digest := sha256.Sum256(encoded)
	orders.Etag = hex.EncodeToString(digest[:])
	return orders, nil
}

func (s preparationService) ReportImage(ctx context.Context, req *v1.ReportImageRequest) (*v1.ReportImageResponse, error) {
	status := req.GetStatus()
	if status.GetPhase() == v1.ImageStatus_PHASE_UNSPECIFIED {
		return nil, fault.Invalid("status.phase", "is required")
	}
	if status.GetPhase() == v1.ImageStatus_READY && status.GetContents().GetVersion() == "" {
		return nil, fault.Invalid("status.contents.version", "is required of an image that is READY")
	}
	// Part of it may be what some server has sent.
	status.Message = lifecycle.Printable(fmt.Sprintf("%.2000s", status.GetMessage()))
	if err := s.Store.ReportImage(ctx, req); err != nil {
		return nil, err
	}
	return &v1.ReportImageResponse{}, nil
}

func (s preparationService) ReadImagePart(ctx context.Context, req *v1.ReadImagePartRequest) (*v1.ImagePart, error) {
	return s.Store.ImagePart(ctx, req.GetSha256(), req.GetIndex())
}
