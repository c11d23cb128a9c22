// Package share gets the chunks of a prepared image from other installers and from the edge, and serves those that
// it has written.
//
// The edge lists an installer's peers, and only those are served or asked. Peers tell each other what they have
// written and what they are getting from the edge, so that the edge sends little twice. Nothing that a peer says is
// trusted: each chunk is verified against the edge's manifest, and the edge takes over whenever peers are slower.
package share

import (
	"context"
	"crypto/tls"
	"io"
	"sync"
	"time"

	"google.golang.org/grpc"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/image/chunk"
	"github.com/metalrun/metalrun/internal/installer/prepared"
	"github.com/metalrun/metalrun/internal/process/loop"
)

const (
	// linger is the longest that an installer with the whole image stays for peers that are fetching from it.
	linger = 2 * time.Second
	// tick is how often the plan is looked at when nothing happens, since its choices also depend on time.
	tick = 50 * time.Millisecond
)

// Source is a prepared.Source.
type Source struct {
	*prepared.Edge
	// Conn is the installer's connection to the edge, and Certificate what it shows there.
	Conn        grpc.ClientConnInterface
	Certificate tls.Certificate
	// Disk is where the chunks are being written.
	Disk io.ReaderAt
	Logf func(string, ...any)
}

// exchange is one call of Deliver.
type exchange struct {
	Source
	manifest *v1.ImageManifest
	write    prepared.Write
	store    *store
	// fail ends the exchange with an error.
	fail context.CancelCauseFunc
	// replan is raised when another transfer may be possible.
	replan loop.Signal
	// running counts every goroutine, so that none outlasts Deliver.
	running sync.WaitGroup

	mu    sync.Mutex
	plan  *plan
	peers map[peerID]*peer
	// shunned are not asked again, however often they are listed.
	shunned map[peerID]bool
	// news is closed, and replaced, when there is something to tell peers.
	news chan struct{}
	// hadPeers and bytesFromPeers are for the log.
	hadPeers       bool
	bytesFromPeers uint64
}

// Deliver also serves peers. Once it returns, nothing listens and the disk is not read.
func (s Source) Deliver(ctx context.Context, manifest *v1.ImageManifest, write prepared.Write) error {
	ctx, fail := context.WithCancelCause(ctx)
	e := &exchange{
		Source:   s,
		manifest: manifest,
		write:    write,
		store:    newStore(s.Disk),
		fail:     fail,
		replan:   loop.NewSignal(),
		plan:     newPlan(len(manifest.GetChunks()), prepared.Workers(), time.Now()),
		peers:    map[peerID]*peer{},
		shunned:  map[peerID]bool{},
		news:     make(chan struct{}),
	}
	defer e.running.Wait()
	defer fail(nil)
	leave := e.join(ctx)
	if err := e.fetchAll(ctx); err != nil {
		return err
	}
	if err := e.stayForPeers(ctx); err != nil {
		return err
	}
	e.mu.Lock()
	hadPeers := e.hadPeers
	fromPeers := e.bytesFromPeers
	e.mu.Unlock()
	if hadPeers {
		e.Logf("%d of the image's %d MiB came from other machines", fromPeers>>20, manifest.GetContents().GetPreparedBytes()>>20)
	}
	leave(fromPeers)
	return nil
}

func (e *exchange) fetchAll(ctx context.Context) error {
	for e.startTransfers(ctx) {
		if err := loop.Pause(ctx, tick, e.replan); err != nil {
			return err
		}
	}
	return nil
}

// startTransfers starts all that the plan allows now, and reports whether any chunk has yet to be written.
func (e *exchange) startTransfers(ctx context.Context) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	for {
		t := e.plan.next(time.Now())
		if t == nil {
			return !e.plan.isComplete()
		}
		if t.from == nil {
			e.tellPeers()
		}
		fetching, cancel := context.WithCancel(ctx)
		t.cancel = cancel
		e.running.Go(func() {
			defer cancel()
			defer e.replan.Raise()
			if err := e.carry(ctx, fetching, t); err != nil {
				e.fail(err)
			}
		})
	}
}

// carry fetches a chunk and writes it. fetching ends early if another transfer brings the chunk first.
func (e *exchange) carry(ctx, fetching context.Context, t *transfer) error {
	wanted := e.manifest.GetChunks()[t.index]
	verified, err := e.fetch(fetching, t, wanted)
	if err != nil {
		e.mu.Lock()
		e.plan.failed(t)
		e.mu.Unlock()
		if t.from != nil || fetching.Err() != nil {
			return nil
		}
		return err
	}
	e.mu.Lock()
	isFirst := e.plan.arrived(t, time.Now())
	e.mu.Unlock()
	if !isFirst {
		return nil
	}
	e.replan.Raise()
	if err := e.write(ctx, wanted, verified); err != nil {
		return err
	}

	e.mu.Lock()
	defer e.mu.Unlock()
	if len(e.peers) > 0 {
		e.store.keep(wanted, verified)
	}
	if t.from != nil {
		e.bytesFromPeers += uint64(wanted.GetPackedSize())
	}
	e.plan.wrote(t)
	e.tellPeers()
	return nil
}

func (e *exchange) fetch(ctx context.Context, t *transfer, wanted *v1.ImageChunk) (chunk.Verified, error) {
	if t.from == nil {
		return e.Chunk(ctx, wanted)
	}
	return e.fetchFromPeer(ctx, t.from, t.index, wanted)
}

// tellPeers needs the lock.
func (e *exchange) tellPeers() {
	close(e.news)
	e.news = make(chan struct{})
}

// stayForPeers gives peers a moment to fetch what only this installer has, which is often its last chunks.
func (e *exchange) stayForPeers(ctx context.Context) error {
	began := time.Now()
	for e.isNeeded() && time.Since(began) < linger {
		if err := loop.Pause(ctx, min(tick, linger-time.Since(began)), e.replan); err != nil {
			return err
		}
	}
	return context.Cause(ctx)
}

func (e *exchange) isNeeded() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	for id, p := range e.peers {
		isDone := p.link != nil && e.plan.hasAll(p.link)
		if time.Since(p.askedAt) < linger && !isDone && !e.shunned[id] {
			return true
		}
	}
	return false
}
