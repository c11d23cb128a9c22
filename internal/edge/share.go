package edge

import (
	"context"
	"crypto/sha256"
	"net/netip"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/edge/swarm"
	"github.com/metalrun/metalrun/internal/image/chunk"
)

// shareService introduces the installers of live attempts to each other. It keeps nothing on disk: after a restart
// they join again.
type shareService struct {
	v1.UnimplementedShareServiceServer
	chunks *chunkService
	swarms swarm.Swarms
}

type shareStream = grpc.BidiStreamingServer[v1.ShareRequest, v1.ShareResponse]

var errNotWatching = status.Error(codes.Unavailable, "this edge is not relaying the attempt's task")

func (s *shareService) Share(stream shareStream) error {
	ctx, cancel := context.WithCancel(stream.Context())
	defer cancel()
	if !s.chunks.ShareImages {
		return status.Error(codes.Unimplemented, "share_images is turned off on this edge")
	}
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	version := first.GetVersion()
	if err := s.chunks.authorize(ctx, version); err != nil {
		return err
	}
	attemptID, err := attemptOf(ctx)
	if err != nil {
		return err
	}
	// Only of such an attempt does this edge hear the end.
	attempt := s.chunks.relayed(attemptID)
	if attempt == nil {
		return errNotWatching
	}
	stopWatching := context.AfterFunc(attempt.ctx, cancel)
	defer stopWatching()
	manifest, err := s.chunks.images.Manifest(ctx, version)
	if err != nil {
		return cacheStatus(err)
	}

	if err := stream.Send(&v1.ShareResponse{}); err != nil {
		return err
	}
	second, err := stream.Recv()
	if err != nil {
		return err
	}
	listing, err := listingOf(ctx, attempt.task, second.GetPort())
	if err != nil {
		return err
	}
	if attempt.ctx.Err() != nil {
		return errNotWatching
	}
	member := s.swarms.Join(attemptID, version, listing)
	s.chunks.metrics.sharers.Inc()
	defer s.chunks.metrics.sharers.Dec()
	// This does not wait for a Send, which a caller that stops reading could hold up for ever.
	context.AfterFunc(ctx, member.Leave)
	go func() {
		defer cancel()
		if last, err := stream.Recv(); err == nil {
			s.chunks.metrics.sharedBytes.Add(float64(min(last.GetBytesFromPeers(), manifest.GetContents().GetPreparedBytes())))
		}
	}()
	return sendPeers(stream, member)
}

// listingOf describes a caller by what the edge has seen of it. Only the port is its own claim.
func listingOf(ctx context.Context, task *v1.Task, port uint32) (*v1.SharePeer, error) {
	certificate, err := certificateOf(ctx)
	if err != nil {
		return nil, err
	}
	sum := sha256.Sum256(certificate.Raw)
	listing := &v1.SharePeer{MachineId: task.GetMachineId(), CertificateSha256: sum[:]}
	if port == 0 {
		return listing, nil
	}
	if port < chunk.FirstPeerPort || port > chunk.LastPeerPort {
		return nil, status.Errorf(codes.InvalidArgument, "the port must be from %d to %d", chunk.FirstPeerPort, chunk.LastPeerPort)
	}
	caller, _ := peer.FromContext(ctx) // the certificate came from it
	from, err := netip.ParseAddrPort(caller.Addr.String())
	if err != nil {
		return nil, err
	}
	listing.Address = netip.AddrPortFrom(from.Addr(), uint16(port)).String()
	return listing, nil
}

// sendPeers goes on until the member has left. Changes that come during a Send count as one.
func sendPeers(stream shareStream, member *swarm.Member) error {
	for {
		<-member.Changed
		peers, isMember := member.Peers()
		if !isMember {
			return nil
		}
		if err := stream.Send(&v1.ShareResponse{Peers: peers}); err != nil {
			return err
		}
	}
}
