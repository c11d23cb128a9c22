package edge_test

import (
	"context"
	"crypto/tls"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/edge"
	"github.com/metalrun/metalrun/internal/image/chunk"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/test/stubapi"
)

const fromPeers = "MiB came from other machines"

func TestALateInstallerGetsTheImageFromAnothersDisk(t *testing.T) {
	for name, between := range map[string]func(*site){"plainly": func(*site) {}, "after the edge's restart": (*site).restart} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			first := f.installFirst()
			between(f.site)
			f.until("the first is a member", func() bool { return strings.Contains(f.metrics(), "metalrun_edge_image_sharers 1\n") })
			sentBefore := f.copies("image_sent_bytes_total")
			log := f.install("late", stubapi.NewSlowLink(t, f.config.BootAddr).Addr, false).finish()
			if sent := f.copies("image_sent_bytes_total") - sentBefore; sent > 0.5 || !strings.Contains(log, fromPeers) {
				t.Errorf("the edge has sent %.2f copies to the late one, whose log is\n%s", sent, log)
			}
			f.until("the edge counts what was shared", func() bool { return f.copies("image_shared_bytes_total") > 0.5 })
			first.finish()
		})
	}
}

func TestSharingCanBeTurnedOff(t *testing.T) {
	f := newFleet(t, func(c *edge.Config) { c.ShareImages = false })
	first := f.installFirst()
	_, err := f.newMember("other", f.task.GetPreparedVersion()).askToJoin(f.task.GetPreparedVersion(), 0)
	if status.Code(err) != codes.Unimplemented {
		t.Errorf("a join gave %v", err)
	}
	log := f.install("late", f.config.BootAddr, false).finish() + first.finish()
	if sent := f.copies("image_sent_bytes_total"); sent < 2 || strings.Contains(log, fromPeers) {
		t.Errorf("the edge has sent %.2f copies, and the logs are\n%s", sent, log)
	}
}

func TestTheEdgeIntroducesOnlyLiveAttemptsAtThatVersion(t *testing.T) {
	f := newFleet(t)
	version := f.task.GetPreparedVersion()
	want := func(who string, m *member, port uint32, code codes.Code) {
		t.Helper()
		f.until(who+" gets "+code.String(), func() bool {
			_, err := m.askToJoin(version, port)
			return status.Code(err) == code
		})
	}
	want("a caller with no certificate", &member{fleet: f, conn: f.dial()}, 0, codes.Unauthenticated)
	want("an attempt at another version", f.newMember("foreign", sha(nil)), 0, codes.PermissionDenied)
	own := f.newMember("own", version)
	want("a port below the installers'", own, chunk.FirstPeerPort-1, codes.InvalidArgument)
	want("a port above them", own, chunk.LastPeerPort+1, codes.InvalidArgument)

	own.join(chunk.FirstPeerPort)
	other := f.newMember("other", version)
	if peers := other.join(0); len(peers) != 1 || peers[0].GetAddress() != "127.0.0.1:7403" {
		t.Fatalf("the other is told of %v", peers)
	}
	f.api.Withdraw("own")
	f.until("the other is told of the end", func() bool { return len(must(other.stream.Recv()).GetPeers()) == 0 })
	want("an attempt that is over", own, 0, codes.FailedPrecondition)
}

// served is an installer, with a peer that it has been seen to serve a chunk to.
type served struct {
	*fleet
	first   *machine
	address string
	peer    *member
	client  v1.PeerServiceClient
	index   uint32
}

func newServed(t *testing.T) *served {
	s := &served{fleet: newFleet(t)}
	s.first = s.installFirst()
	s.until("the first is a member", func() bool { return strings.Contains(s.metrics(), "metalrun_edge_image_sharers 1\n") })
	s.peer = s.newMember("peer", s.task.GetPreparedVersion())
	s.address = s.peer.join(0)[0].GetAddress()
	s.until("a peer is served", func() bool {
		s.client = s.dialPeer(s.address, s.peer.certificate)
		s.index++ // one chunk is not written
		return s.getChunk(s.client, s.index) == nil
	})
	return s
}

func (s *served) awaitRefusal() {
	s.Helper()
	s.until("the open connection is cut", func() bool { return s.getChunk(s.client, s.index) != nil })
	if s.getChunk(s.dialPeer(s.address, s.peer.certificate), s.index) == nil {
		s.Error("a new connection is served")
	}
}

func TestAnInstallerServesOnlyThoseThatItsEdgeLists(t *testing.T) {
	s := newServed(t)
	otherVersion := s.ask(s.mirror.publish("other", newImage()), ready).GetContents().GetVersion()
	foreign := s.newMember("foreign", otherVersion)
	foreign.join(0)
	withoutItsKey := tls.Certificate{Certificate: s.peer.certificate.Certificate, PrivateKey: foreign.certificate.PrivateKey}
	for who, own := range map[string][]tls.Certificate{
		"a caller with no certificate":         nil,
		"a live attempt at another version":    {foreign.certificate},
		"a peer's certificate without its key": {withoutItsKey},
	} {
		if err := s.getChunk(s.dialPeer(s.address, own...), s.index); status.Code(err) != codes.Unavailable {
			t.Errorf("%s got %v", who, err)
		}
	}
	must(0, s.getChunk(s.client, s.index))
	s.api.Withdraw("peer")
	s.awaitRefusal()
	s.first.finish()
}

func TestAnInstallerStopsServing(t *testing.T) {
	for name, end := range map[string]func(*served){
		"when its attempt is cancelled": func(s *served) { s.api.Withdraw("first") },
		"while its edge is away":        func(s *served) { s.stop() },
		"when it is done, though a peer keeps asking": func(s *served) {
			go func() {
				for s.getChunk(s.client, s.index) == nil {
					time.Sleep(10 * time.Millisecond)
				}
			}()
			s.first.finish()
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newServed(t)
			end(s)
			s.awaitRefusal()
		})
	}
}

func TestAnInstallerServesNothingOfItsDiskButTheImage(t *testing.T) {
	s := newServed(t)
	disk := must(os.OpenFile(s.first.disk, os.O_WRONLY, 0))
	defer disk.Close()
	changed := s.index + 1
	must(disk.WriteAt([]byte("a secret"), int64(s.manifest.GetChunks()[changed].GetOffset())))
	for what, req := range map[string]*v1.GetPeerChunkRequest{
		"a chunk that has changed": {Index: changed, Sha256: s.manifest.GetChunks()[changed].GetSha256()},
		"the partition table":      {Index: 0, Sha256: s.manifest.GetChunks()[0].GetSha256()},
		"another hash":             {Index: s.index, Sha256: make([]byte, 32)},
		"a chunk past the end":     {Index: uint32(len(s.manifest.GetChunks()))},
	} {
		if _, err := s.client.GetPeerChunk(t.Context(), req); status.Code(err) != codes.NotFound {
			t.Errorf("%s gave %v", what, err)
		}
	}
}

// badPeer offers the whole image, and then does what a test says.
type badPeer struct {
	v1.UnimplementedPeerServiceServer
	*member
	server *grpc.Server
	link   *stubapi.SlowLink
	// news, if set, edits its offer, and answer is given the right frame.
	news   func(*v1.WatchChunksResponse)
	answer func(ctx context.Context, p *badPeer, frame []byte) ([]byte, error)
	asked  atomic.Int32
}

func (p *badPeer) WatchChunks(_ *v1.WatchChunksRequest, stream grpc.ServerStreamingServer[v1.WatchChunksResponse]) error {
	news := &v1.WatchChunksResponse{}
	for index := 1; index < len(p.fleet.manifest.GetChunks()); index++ {
		news.Written = append(news.Written, uint32(index))
	}
	if p.news != nil {
		p.news(news)
		time.AfterFunc(time.Second, p.link.SpeedUp)
	}
	if err := stream.Send(news); err != nil {
		return err
	}
	<-stream.Context().Done()
	return nil
}

func (p *badPeer) GetPeerChunk(ctx context.Context, req *v1.GetPeerChunkRequest) (*v1.GetPeerChunkResponse, error) {
	p.asked.Add(1)
	time.AfterFunc(time.Second, p.link.SpeedUp)
	right, err := v1.NewChunkServiceClient(p.conn).GetChunk(ctx, &v1.GetChunkRequest{Version: p.version, Sha256: req.GetSha256()})
	if err != nil {
		return nil, err
	}
	frame, err := p.answer(ctx, p, right.GetFrame())
	return &v1.GetPeerChunkResponse{Frame: frame}, err
}

func TestABadPeerCostsNoByte(t *testing.T) {
	for name, c := range map[string]struct {
		news   func(*v1.WatchChunksResponse)
		answer func(context.Context, *badPeer, []byte) ([]byte, error)
		// warning is in the log, which otherwise has none. mostAsked is for how many chunks the peer may be asked.
		warning   string
		mostAsked int32
	}{
		"it lies": {warning: "does not match its hash", mostAsked: 1, answer: func(_ context.Context, _ *badPeer, frame []byte) ([]byte, error) {
			frame[len(frame)/2] ^= 1
			return frame, nil
		}},
		"it sends too much": {mostAsked: 10, answer: func(context.Context, *badPeer, []byte) ([]byte, error) {
			return make([]byte, 2*mib), nil
		}},
		// With no warning, the installer has not waited for the request's timeout.
		"it stalls": {mostAsked: 1, answer: func(ctx context.Context, _ *badPeer, _ []byte) ([]byte, error) {
			<-ctx.Done()
			return nil, ctx.Err()
		}},
		"it trickles": {mostAsked: 15, answer: func(ctx context.Context, _ *badPeer, frame []byte) ([]byte, error) {
			return frame, loop.Pause(ctx, time.Second, nil)
		}},
		"it vanishes": {mostAsked: 3, answer: func(ctx context.Context, p *badPeer, frame []byte) ([]byte, error) {
			if p.asked.Load() == 3 {
				go p.server.Stop()
				<-ctx.Done()
			}
			return frame, nil
		}},
		"it lacks what it offers": {warning: "does not have", mostAsked: 8, answer: func(context.Context, *badPeer, []byte) ([]byte, error) {
			return nil, status.Error(codes.NotFound, "")
		}},
		"it promises every chunk, and never has one": {news: func(news *v1.WatchChunksResponse) {
			news.Coming = news.GetWritten()
			news.Written = nil
		}},
		"it offers a chunk past the end": {warning: "chunks that the image does not have", news: func(news *v1.WatchChunksResponse) {
			news.Written = append(news.Written, 1<<31)
		}},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			p := &badPeer{member: f.newMember("bad", f.task.GetPreparedVersion()), news: c.news, answer: c.answer}
			p.start(p.certificate)
			log := f.install("own", p.link.Addr, false).finish()
			if asked := p.asked.Load(); asked > c.mostAsked || (asked == 0 && c.answer != nil) {
				t.Errorf("it was asked for %d chunks", asked)
			}
			if !strings.Contains(log, c.warning) || strings.Contains(log, "taking no more") != (c.warning != "") {
				t.Errorf("the log is\n%s", log)
			}
		})
	}
}

func (p *badPeer) start(shown tls.Certificate) {
	f := p.fleet
	p.link = stubapi.NewSlowLink(f, f.config.BootAddr)
	p.server = grpc.NewServer(grpc.Creds(credentials.NewServerTLSFromCert(&shown)))
	v1.RegisterPeerServiceServer(p.server, p)
	listener, port := f.listenAsPeer()
	go func() { _ = p.server.Serve(listener) }()
	f.Cleanup(p.server.Stop)
	p.join(port)
}

func TestAnInstallerAsksNobodyButTheListedPeer(t *testing.T) {
	f := newFleet(t)
	honestly := func(_ context.Context, _ *badPeer, frame []byte) ([]byte, error) { return frame, nil }
	p := &badPeer{member: f.newMember("listed", f.task.GetPreparedVersion()), answer: honestly}
	p.start(f.newMember("another", sha(nil)).certificate)
	time.AfterFunc(3*time.Second, p.link.SpeedUp)
	f.install("own", p.link.Addr, false).finish()
	if p.asked.Load() > 0 {
		t.Error("a server with another certificate was asked")
	}
}

func TestAPeerThatNeverAnswersHoldsNothingUp(t *testing.T) {
	f := newFleet(t)
	_, port := f.listenAsPeer()
	f.newMember("silent", f.task.GetPreparedVersion()).join(port)
	if log := f.install("own", f.config.BootAddr, false).finish(); !strings.Contains(log, "0 of the image's 2 "+fromPeers) {
		t.Errorf("the log is\n%s", log)
	}
}
