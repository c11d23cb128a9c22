package share

import (
	"context"
	"crypto/sha256"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/image/chunk"
	"github.com/metalrun/metalrun/internal/process/loop"
)

const (
	// peerTimeout is the longest that a peer may take over a chunk. Others go on meanwhile.
	peerTimeout = 15 * time.Second
	// maxMisses is how many chunks in a row a peer may offer and then not have.
	maxMisses = 8
	// newsPause is the least time between two of a peer's messages.
	newsPause = 20 * time.Millisecond
)

// link is a connection to a peer. The exchange's lock guards its offer and its misses.
type link struct {
	peer   *peer
	client v1.PeerServiceClient
	close  context.CancelFunc

	offer
	misses int
}

// keepLinked connects again and again, since a peer may not have heard of this installer yet.
func (e *exchange) keepLinked(p *peer) {
	for pause := 100 * time.Millisecond; p.address != "" && !e.isShunned(p); pause = min(2*pause, 10*time.Second) {
		_ = e.followOffers(p) // a peer that cannot be reached is no fault
		if err := loop.Pause(p.ctx, pause, nil); err != nil {
			return
		}
	}
}

// followOffers makes a peer a source for as long as one connection lasts.
func (e *exchange) followOffers(p *peer) error {
	ctx, cancel := context.WithCancel(p.ctx)
	defer cancel()
	conn, err := e.dial(ctx, p)
	if err != nil {
		return err
	}
	l := &link{peer: p, client: v1.NewPeerServiceClient(conn), close: cancel}
	defer func() {
		e.drop(l)
		conn.Close()
	}()
	stream, err := l.client.WatchChunks(ctx, &v1.WatchChunksRequest{})
	if err != nil {
		return err
	}
	for {
		news, err := stream.Recv()
		if err != nil {
			return err
		}
		if err := e.hear(ctx, l, news); err != nil {
			return err
		}
		e.replan.Raise()
		if err := loop.Pause(ctx, newsPause/2, nil); err != nil {
			return err
		}
	}
}

func (e *exchange) hear(ctx context.Context, l *link, news *v1.WatchChunksResponse) error {
	e.mu.Lock()
	// A link that has been dropped must not come back with a message that was on its way.
	if ctx.Err() != nil {
		e.mu.Unlock()
		return ctx.Err()
	}
	err := e.plan.hear(l, news)
	if err == nil {
		l.peer.link = l
	}
	e.mu.Unlock()
	if err != nil {
		e.shun(l, err)
	}
	return err
}

var errOtherCertificate = errors.New("the certificate is not one that the edge has listed")

// dial takes only the certificate that the edge has verified and listed, so no date or clock matters.
func (e *exchange) dial(ctx context.Context, p *peer) (*grpc.ClientConn, error) {
	security := &tls.Config{
		Certificates:       []tls.Certificate{e.Certificate},
		MinVersion:         tls.VersionTLS13,
		InsecureSkipVerify: true, // VerifyConnection does it
		VerifyConnection: func(state tls.ConnectionState) error {
			if idOf(state) != p.id {
				return errOtherCertificate
			}
			return nil
		},
	}
	connect := func(dialing context.Context, address string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(dialing, "tcp", address)
		if err != nil {
			return nil, err
		}
		// gRPC's own close would wait for a peer that has stopped reading.
		context.AfterFunc(ctx, func() { conn.Close() })
		return conn, nil
	}
	return grpc.NewClient("passthrough:///"+p.address,
		grpc.WithContextDialer(connect),
		grpc.WithTransportCredentials(credentials.NewTLS(security)),
		// A window that cannot grow bounds what a peer can send unasked.
		grpc.WithStaticStreamWindowSize(chunk.MaxFrameSize),
		grpc.WithStaticConnWindowSize(2*chunk.Size),
		grpc.WithMaxHeaderListSize(maxHeaderSize),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(chunk.MaxFrameSize+1024)))
}

func idOf(state tls.ConnectionState) peerID { return sha256.Sum256(state.PeerCertificates[0].Raw) }

// fetchFromPeer also draws the consequences of a failure, so that the plan does not make the same choice again.
func (e *exchange) fetchFromPeer(ctx context.Context, l *link, index uint32, wanted *v1.ImageChunk) (chunk.Verified, error) {
	bounded, cancel := context.WithTimeout(ctx, peerTimeout)
	defer cancel()
	reply, err := l.client.GetPeerChunk(bounded, &v1.GetPeerChunkRequest{Index: index, Sha256: wanted.GetSha256()})
	if err != nil {
		if ctx.Err() == nil {
			e.afterFailure(l, index, err)
		}
		return chunk.Verified{}, err
	}
	verified, err := chunk.Verify(wanted, reply.GetFrame())
	if err != nil {
		e.shun(l, err)
		return chunk.Verified{}, err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	l.misses = 0
	return verified, nil
}

func (e *exchange) afterFailure(l *link, index uint32, err error) {
	switch status.Code(err) {
	case codes.DeadlineExceeded:
		e.shun(l, fmt.Errorf("it has not sent a chunk within %v", peerTimeout))
	case codes.NotFound:
		e.mu.Lock()
		e.plan.retract(l, index)
		l.misses++
		misses := l.misses
		e.mu.Unlock()
		if misses >= maxMisses {
			e.shun(l, errors.New("it does not have the chunks that it offers"))
		}
	default:
		e.drop(l)
	}
}

// drop ends a link. Its peer is tried again after a pause.
func (e *exchange) drop(l *link) {
	e.mu.Lock()
	defer e.mu.Unlock()
	l.close()
	e.plan.forget(l)
	e.replan.Raise()
}

// shun ends a link for good. Its peer is still served, since its run is live and it may only be ill.
func (e *exchange) shun(l *link, cause error) {
	e.mu.Lock()
	e.shunned[l.peer.id] = true
	e.mu.Unlock()
	e.drop(l)
	e.Logf("warning: taking no more of the image from machine %s: %v", l.peer.machineID, cause)
}

func (e *exchange) isShunned(p *peer) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.shunned[p.id]
}
