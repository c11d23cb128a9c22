package share

import (
	"context"
	"crypto/sha256"
	"runtime/debug"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/loop"
)

const (
	rejoinPause = 500 * time.Millisecond
	// farewell bounds the wait for the edge to take the last figure, which is only for its metrics.
	farewell = 250 * time.Millisecond
)

// peerID is the SHA-256 of a certificate.
type peerID [sha256.Size]byte

// peer is an installer that the edge lists. The exchange's lock guards what follows cancel.
type peer struct {
	id        peerID
	machineID string
	address   string
	// ctx ends when it is no longer listed, and with that every connection to it and from it.
	ctx    context.Context
	cancel context.CancelFunc

	// link is the latest connection to it, and hangUp ends the latest from it. Either may be nil.
	link   *link
	hangUp context.CancelFunc
	// askedAt is when it last asked for a chunk.
	askedAt time.Time
}

type shareStream = grpc.BidiStreamingClient[v1.ShareRequest, v1.ShareResponse]

// join keeps the installer in the edge's swarm, through any restart of the edge, until ctx ends or leave is called.
func (e *exchange) join(ctx context.Context) (leave func(bytesFromPeers uint64)) {
	last := make(chan *v1.ShareRequest, 1)
	left := make(chan struct{})
	e.running.Go(func() {
		defer close(left)
		for {
			err := e.beMember(ctx, last)
			// With no word from the edge, nobody is known to be live.
			e.setPeers(ctx, nil)
			if err == nil || status.Code(err) == codes.Unimplemented {
				return
			}
			if err := loop.Pause(ctx, rejoinPause, nil); err != nil {
				return
			}
		}
	})
	return func(bytesFromPeers uint64) {
		if bytesFromPeers > 0 {
			last <- &v1.ShareRequest{BytesFromPeers: bytesFromPeers}
			_ = loop.Pause(ctx, farewell, left) // the caller is done either way
		}
	}
}

// beMember follows one stream. It returns nil if that has ended after the last message was sent.
func (e *exchange) beMember(ctx context.Context, last <-chan *v1.ShareRequest) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := v1.NewShareServiceClient(e.Conn).Share(ctx)
	if err != nil {
		return err
	}
	// Here and below, Recv tells why a Send has failed.
	_ = stream.Send(&v1.ShareRequest{Version: e.manifest.GetContents().GetVersion()})
	if _, err := stream.Recv(); err != nil {
		return err
	}
	port, stop := e.serve(ctx, stream)
	defer stop()
	_ = stream.Send(&v1.ShareRequest{Port: port})

	leaving := make(chan struct{})
	e.running.Go(func() {
		select {
		case req := <-last:
			close(leaving)
			_ = stream.Send(req)
		case <-ctx.Done():
		}
	})
	err = e.followPeers(ctx, stream)
	cancel() // the server cannot stop before its connections do
	select {
	case <-leaving:
		return nil
	default:
		return err
	}
}

func (e *exchange) followPeers(ctx context.Context, stream shareStream) error {
	for {
		reply, err := stream.Recv()
		if err != nil {
			return err
		}
		e.setPeers(ctx, reply.GetPeers())
	}
}

// setPeers connects to those that are new in a list, and cuts off those that are no longer in it.
func (e *exchange) setPeers(ctx context.Context, listings []*v1.SharePeer) {
	defer e.replan.Raise()
	e.mu.Lock()
	defer e.mu.Unlock()
	listed := map[peerID]*peer{}
	for _, listing := range listings {
		if len(listing.GetCertificateSha256()) != sha256.Size {
			continue
		}
		id := peerID(listing.GetCertificateSha256())
		p := e.peers[id]
		if p == nil || p.address != listing.GetAddress() {
			p = &peer{id: id, machineID: listing.GetMachineId(), address: listing.GetAddress()}
			p.ctx, p.cancel = context.WithCancel(ctx)
			e.running.Go(func() { e.keepLinked(p) })
		}
		listed[id] = p
	}
	for id, p := range e.peers {
		if listed[id] != p {
			p.cancel()
		}
	}
	e.peers = listed
	e.plan.pace.isAlone = len(listed) == 0
	if len(listed) > 0 {
		e.hadPeers = true
		collectSooner()
	}
}

// collectSooner keeps the heap near what is in use. Go lets it double, and with the frames that are on their way to and
// from peers that passes 256 MiB. Frames hold no pointers, so this costs little.
var collectSooner = sync.OnceFunc(func() { debug.SetGCPercent(30) })
