package stubapi

import (
	"context"
	"crypto/sha256"
	"fmt"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// Order adds an order, or replaces the one for the same image and version. It gives it a new check.
func (s *Server) Order(order *v1.ImageOrder) {
	s.change(func() {
		s.checks++
		order.Check = s.checks
		s.setOrders(append(s.ordersWithout(order), proto.CloneOf(order)))
	})
}

// Cancel removes an order.
func (s *Server) Cancel(order *v1.ImageOrder) {
	s.change(func() {
		s.checks++
		s.setOrders(s.ordersWithout(order))
	})
}

func (s *Server) setOrders(orders []*v1.ImageOrder) {
	s.orders = &v1.ImageOrders{Orders: orders, Etag: fmt.Sprint(s.checks)}
}

func (s *Server) ordersWithout(order *v1.ImageOrder) []*v1.ImageOrder {
	return slices.DeleteFunc(slices.Clone(s.orders.GetOrders()), func(other *v1.ImageOrder) bool {
		return other.GetImage().GetImageId() == order.GetImage().GetImageId() && other.GetVersion() == order.GetVersion()
	})
}

// AwaitStatus waits until the latest answer to an order's check is a wanted one.
func (s *Server) AwaitStatus(order *v1.ImageOrder, wanted func(*v1.ImageStatus) bool) (found *v1.ImageStatus) {
	s.t.Helper()
	s.until("the edge has answered for "+order.GetImage().GetImageId(), func() bool {
		for _, report := range slices.Backward(s.reports) {
			if report.GetImageId() == order.GetImage().GetImageId() && report.GetVersion() == order.GetVersion() {
				found = report.GetStatus()
				return report.GetCheck() == order.GetCheck() && wanted(found)
			}
		}
		return false
	})
	return found
}

// AwaitEnd waits for an answer other than PREPARING.
func (s *Server) AwaitEnd(order *v1.ImageOrder) *v1.ImageStatus {
	s.t.Helper()
	return s.AwaitStatus(order, func(status *v1.ImageStatus) bool { return status.GetPhase() != v1.ImageStatus_PREPARING })
}

// ForgetReports is for a test that restarts its edge.
func (s *Server) ForgetReports() { s.change(func() { s.reports = nil }) }

// RefuseReports makes the next few fail.
func (s *Server) RefuseReports(count int) { s.change(func() { s.refusals = count }) }

// Upload stores a file, and returns its URL.
func (s *Server) Upload(file []byte) string {
	sum := fmt.Sprintf("%x", sha256.Sum256(file))
	s.change(func() { s.uploads[sum] = file })
	return "upload:" + sum
}

// AwaitImageOrders waits for as long as its caller does.
func (s *Server) AwaitImageOrders(ctx context.Context, req *v1.AwaitImageOrdersRequest) (orders *v1.ImageOrders, err error) {
	err = s.await(ctx, func() bool {
		orders = s.orders
		return orders.GetEtag() != req.GetEtag()
	})
	return orders, err
}

// ReportImage fails the test if a report has overtaken another.
func (s *Server) ReportImage(_ context.Context, req *v1.ReportImageRequest) (_ *v1.ReportImageResponse, err error) {
	s.change(func() {
		if s.refusals > 0 {
			s.refusals--
			err = status.Error(codes.Unavailable, "not now")
			return
		}
		for _, earlier := range s.reports {
			if earlier.GetImageId() == req.GetImageId() && earlier.GetVersion() == req.GetVersion() && earlier.GetCheck() > req.GetCheck() {
				s.t.Errorf("%v came after %v", req, earlier)
			}
		}
		s.reports = append(s.reports, req)
	})
	return &v1.ReportImageResponse{}, err
}

// ReadImagePart returns a MiB of an upload.
func (s *Server) ReadImagePart(_ context.Context, req *v1.ReadImagePartRequest) (*v1.ImagePart, error) {
	const partSize = 1 << 20
	s.mu.Lock()
	defer s.mu.Unlock()
	file := s.uploads[req.GetSha256()]
	start := int(req.GetIndex()) * partSize
	if start >= len(file) {
		return nil, status.Error(codes.NotFound, "no such part")
	}
	return &v1.ImagePart{Data: file[start:min(start+partSize, len(file))], FileBytes: int64(len(file))}, nil
}
