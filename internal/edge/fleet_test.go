package edge_test

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/edge"
	"github.com/metalrun/metalrun/internal/image/chunk"
	"github.com/metalrun/metalrun/internal/installer"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/test/stubapi"
)

// fleet is a site with one prepared image, of about 40 chunks of 64 KiB.
type fleet struct {
	*site
	image    []byte
	task     *v1.WriteImageTask
	manifest *v1.ImageManifest
}

func newFleet(t *testing.T, options ...func(*edge.Config)) *fleet {
	f := &fleet{site: newSite(t, options...), image: newImage()}
	clear(f.image[mib:])
	for range 40 {
		block := make([]byte, mib)
		_, _ = rand.Read(block[:64<<10])
		f.image = append(f.image, block...)
	}
	f.image = f.image[:len(f.image)-mib/2] // the last chunk is short
	order := f.mirror.publish("os", f.image)
	version := f.ask(order, ready).GetContents().GetVersion()
	f.task = &v1.WriteImageTask{Image: order.GetImage(), PreparedVersion: version}
	chunks := v1.NewChunkServiceClient(f.enroll("reader", version))
	f.manifest = must(chunks.GetManifest(t.Context(), &v1.GetManifestRequest{Version: version}))
	return f
}

func (f *fleet) until(what string, holds func() bool) {
	f.Helper()
	if !must(loop.Poll(f.Context(), time.Minute, func() (bool, error) { return holds(), nil })) {
		f.Fatal("gave up waiting until", what)
	}
}

// copies is a counter of bytes, in sizes of the image.
func (f *fleet) copies(metric string) float64 {
	value := regexp.MustCompile(`(?m)^metalrun_edge_` + metric + ` (\S+)$`).FindStringSubmatch(f.metrics())[1]
	return must(strconv.ParseFloat(value, 64)) / float64(f.manifest.GetContents().GetPreparedBytes())
}

// machine is a real installer at work.
type machine struct {
	fleet *fleet
	disk  string
	ended chan error
	// With hold, it stops in the middle of its last chunk, closes held, and waits for release.
	hold    bool
	held    chan struct{}
	release func()
	resume  chan struct{}

	mu      sync.Mutex
	console strings.Builder
}

func (m *machine) Write(line []byte) (int, error) {
	m.mu.Lock()
	m.console.Write(line)
	m.mu.Unlock()
	if m.hold && bytes.Contains(line, []byte("(100%)")) {
		close(m.held)
		<-m.resume
	}
	return len(line), nil
}

func (f *fleet) install(attempt, edgeAddr string, hold bool) *machine {
	m := &machine{fleet: f, disk: filepath.Join(f.TempDir(), "disk"), ended: make(chan error, 1), hold: hold}
	m.held = make(chan struct{})
	m.resume = make(chan struct{})
	m.release = sync.OnceFunc(func() { close(m.resume) })
	must(0, os.WriteFile(m.disk, bytes.Repeat([]byte{0xa5}, 80*mib), 0o600))
	f.api.Offer(attempt, f.task)
	agent := &installer.Installer{Edge: edgeAddr, Token: attempt, Pin: f.api.Pin, Machine: stubapi.Machine{Disk: m.disk}, Console: m}
	ctx, cancel := context.WithTimeout(f.Context(), 2*time.Minute)
	var running sync.WaitGroup
	running.Go(func() { m.ended <- agent.Run(ctx) })
	f.Cleanup(func() {
		cancel()
		m.release()
		running.Wait()
	})
	return m
}

// installFirst returns an installer that has written all but one chunk with no peer, and so has none in memory.
func (f *fleet) installFirst() *machine {
	m := f.install("first", f.config.BootAddr, true)
	select {
	case <-m.held:
	case err := <-m.ended:
		f.Fatal("the first installer has ended:", err)
	}
	return m
}

// finish requires success and the image on the disk, and returns the installer's log.
func (m *machine) finish() string {
	f := m.fleet
	f.Helper()
	m.release()
	if err := <-m.ended; err != nil {
		f.Fatal(err)
	}
	if !bytes.Equal(must(os.ReadFile(m.disk))[mib:len(f.image)], f.image[mib:]) {
		f.Error("the disk differs from the image")
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.console.String()
}

// member is an enrolled attempt that a test steers.
type member struct {
	fleet       *fleet
	version     string
	certificate tls.Certificate
	conn        *grpc.ClientConn
	stream      grpc.BidiStreamingClient[v1.ShareRequest, v1.ShareResponse]
}

func (f *fleet) newMember(attempt, version string) *member {
	f.api.Offer(attempt, &v1.WriteImageTask{PreparedVersion: version})
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	req := &v1.EnrollRequest{Token: attempt, PublicKey: must(x509.MarshalPKIXPublicKey(key.Public()))}
	enrolled := must(v1.NewInstallerServiceClient(f.dial()).Enroll(f.Context(), req))
	m := &member{fleet: f, version: version, certificate: tls.Certificate{Certificate: [][]byte{enrolled.GetCertificate()}, PrivateKey: key}}
	m.conn = f.dial(m.certificate)
	f.watchTask(m.conn)
	return m
}

// askToJoin returns the edge's first list.
func (m *member) askToJoin(version string, port uint32) ([]*v1.SharePeer, error) {
	m.stream = must(v1.NewShareServiceClient(m.conn).Share(m.fleet.Context()))
	_ = m.stream.Send(&v1.ShareRequest{Version: version}) // Recv tells
	if _, err := m.stream.Recv(); err != nil {
		return nil, err
	}
	_ = m.stream.Send(&v1.ShareRequest{Port: port})
	reply, err := m.stream.Recv()
	return reply.GetPeers(), err
}

func (m *member) join(port uint32) (peers []*v1.SharePeer) {
	m.fleet.until("the edge takes a member", func() bool {
		var err error
		peers, err = m.askToJoin(m.version, port)
		return err == nil
	})
	return peers
}

func (f *fleet) listenAsPeer() (net.Listener, uint32) {
	for port := uint32(chunk.LastPeerPort); port >= chunk.FirstPeerPort; port-- {
		if listener, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", port)); err == nil {
			f.Cleanup(func() { listener.Close() })
			return listener, port
		}
	}
	f.Fatal("no port is free")
	return nil, 0
}

func (f *fleet) dialPeer(address string, own ...tls.Certificate) v1.PeerServiceClient {
	security := credentials.NewTLS(&tls.Config{Certificates: own, InsecureSkipVerify: true}) // the installer is the test's own
	conn := must(grpc.NewClient("passthrough:///"+address, grpc.WithTransportCredentials(security)))
	f.Cleanup(func() { conn.Close() })
	return v1.NewPeerServiceClient(conn)
}

func (f *fleet) getChunk(from v1.PeerServiceClient, index uint32) error {
	wanted := f.manifest.GetChunks()[index]
	reply, err := from.GetPeerChunk(f.Context(), &v1.GetPeerChunkRequest{Index: index, Sha256: wanted.GetSha256()})
	if err != nil {
		return err
	}
	must(chunk.Verify(wanted, reply.GetFrame()))
	return nil
}
