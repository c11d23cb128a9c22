package share

import (
	"bytes"
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"slices"
	"time"

	"golang.org/x/net/netutil"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	grpcpeer "google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/image/chunk"
	"github.com/metalrun/metalrun/internal/process/loop"
)

const (
	// maxConnections is for the peers and for handshakes, which anyone can begin.
	maxConnections   = 64
	handshakeTimeout = 10 * time.Second
	maxHeaderSize    = 4096
)

// serve answers peers, on the address from which the edge is called. An installer that cannot listen gets port 0, and
// still fetches. stop is to be called once ctx has ended.
func (e *exchange) serve(ctx context.Context, toEdge shareStream) (port uint32, stop func()) {
	edge, _ := grpcpeer.FromContext(toEdge.Context()) // a stream that has had a reply has one
	listener, port, err := listen(edge.LocalAddr)
	if err != nil {
		e.Logf("warning: other machines cannot get the image from this one: %v", err)
		return 0, func() {}
	}
	security := &tls.Config{
		Certificates:           []tls.Certificate{e.Certificate},
		MinVersion:             tls.VersionTLS13,
		ClientAuth:             tls.RequireAnyClientCert, // gate checks it
		SessionTicketsDisabled: true,
	}
	server := grpc.NewServer(
		grpc.Creds(gate{TransportCredentials: credentials.NewTLS(security), ctx: ctx, exchange: e}),
		grpc.ConnectionTimeout(handshakeTimeout),
		grpc.MaxConcurrentStreams(2), // the news, and one chunk
		grpc.MaxRecvMsgSize(1024),
		grpc.MaxHeaderListSize(maxHeaderSize),
		grpc.WaitForHandlers(true),
	)
	v1.RegisterPeerServiceServer(server, peerService{exchange: e})
	e.running.Go(func() { _ = server.Serve(netutil.LimitListener(listener, maxConnections)) }) // ends at Stop
	return port, server.Stop
}

func listen(local net.Addr) (listener net.Listener, port uint32, err error) {
	host, _, err := net.SplitHostPort(local.String())
	if err != nil {
		return nil, 0, err
	}
	for port := uint32(chunk.FirstPeerPort); port <= chunk.LastPeerPort; port++ {
		listener, err = net.Listen("tcp", net.JoinHostPort(host, fmt.Sprint(port)))
		if err == nil {
			return listener, port, nil
		}
	}
	return nil, 0, err
}

// gate is TLS that lets in one connection from each listed peer, and closes it when that is no longer listed. So every
// call that arrives is from a live attempt at the same version.
type gate struct {
	credentials.TransportCredentials
	ctx      context.Context
	exchange *exchange
}

// caller is what gate knows of a connection.
type caller struct {
	credentials.TLSInfo
	peer *peer
}

func (g gate) ServerHandshake(raw net.Conn) (net.Conn, credentials.AuthInfo, error) {
	// gRPC's Stop would wait for a handshake.
	stop := context.AfterFunc(g.ctx, func() { raw.Close() })
	defer stop()
	conn, info, err := g.TransportCredentials.ServerHandshake(raw)
	if err != nil {
		return nil, nil, err
	}
	secured := info.(credentials.TLSInfo)

	g.exchange.mu.Lock()
	defer g.exchange.mu.Unlock()
	p := g.exchange.peers[idOf(secured.State)]
	if p == nil {
		raw.Close()
		return nil, nil, errOtherCertificate
	}
	if p.hangUp != nil {
		p.hangUp()
	}
	open, hangUp := context.WithCancel(p.ctx)
	p.hangUp = hangUp
	context.AfterFunc(open, func() { raw.Close() })
	return conn, caller{TLSInfo: secured, peer: p}, nil
}

type peerService struct {
	v1.UnimplementedPeerServiceServer
	*exchange
}

func (s peerService) WatchChunks(_ *v1.WatchChunksRequest, stream grpc.ServerStreamingServer[v1.WatchChunksResponse]) error {
	ctx := stream.Context()
	told := 0
	var last *v1.WatchChunksResponse
	for {
		news, err := s.awaitNews(ctx, told, last)
		if err != nil {
			return err
		}
		if err := stream.Send(news); err != nil {
			return err
		}
		told += len(news.GetWritten())
		last = news
		if err := loop.Pause(ctx, newsPause, nil); err != nil {
			return err
		}
	}
}

// awaitNews waits until there is something that the caller could act on. Chunks that it has itself are told along with
// that, which halves the messages.
func (s peerService) awaitNews(ctx context.Context, told int, last *v1.WatchChunksResponse) (*v1.WatchChunksResponse, error) {
	p := callerOf(ctx)
	isWanted := func(index uint32) bool { return p.link == nil || !p.link.has.has(index) }
	for {
		s.mu.Lock()
		untold := s.plan.written[told:]
		coming := s.plan.coming()
		isFinal := len(untold) > 0 && s.plan.isComplete()
		isDue := last == nil || isFinal || slices.ContainsFunc(untold, isWanted) || !slices.Equal(coming, last.GetComing())
		next := s.news
		s.mu.Unlock()
		if isDue {
			return &v1.WatchChunksResponse{Written: untold[:min(len(untold), maxWritten)], Coming: coming}, nil
		}
		select {
		case <-next:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func callerOf(ctx context.Context) *peer {
	from, _ := grpcpeer.FromContext(ctx) // every call has one
	return from.AuthInfo.(caller).peer
}

var errNoSuchChunk = status.Error(codes.NotFound, "this installer does not have that chunk")

func (s peerService) GetPeerChunk(ctx context.Context, req *v1.GetPeerChunkRequest) (*v1.GetPeerChunkResponse, error) {
	chunks := s.manifest.GetChunks()
	index := req.GetIndex()
	if uint64(index) >= uint64(len(chunks)) || !bytes.Equal(chunks[index].GetSha256(), req.GetSha256()) {
		return nil, errNoSuchChunk
	}
	s.mu.Lock()
	callerOf(ctx).askedAt = time.Now()
	isWritten := s.plan.onDisk.has(index)
	s.mu.Unlock()
	if !isWritten {
		return nil, errNoSuchChunk
	}
	verified, err := s.store.read(ctx, chunks[index])
	if err != nil {
		return nil, errNoSuchChunk
	}
	return &v1.GetPeerChunkResponse{Frame: verified.Frame()}, nil
}
