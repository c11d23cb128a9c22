package edge_test

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/installer"
	"github.com/metalrun/metalrun/test/stubapi"
)

func (s *site) dial(own ...tls.Certificate) *grpc.ClientConn {
	security := credentials.NewTLS(&tls.Config{Certificates: own, InsecureSkipVerify: true}) // the edge is the test's own
	conn := must(grpc.NewClient("passthrough:///"+s.config.BootAddr, grpc.WithTransportCredentials(security)))
	s.Cleanup(func() { conn.Close() })
	return conn
}

// enroll offers an attempt at a version, and returns its installer's connection.
func (s *site) enroll(attempt, version string) *grpc.ClientConn {
	s.api.Offer(attempt, &v1.WriteImageTask{PreparedVersion: version})
	key := must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	req := &v1.EnrollRequest{Token: attempt, PublicKey: must(x509.MarshalPKIXPublicKey(key.Public()))}
	enrolled := must(v1.NewInstallerServiceClient(s.dial()).Enroll(s.Context(), req))
	return s.dial(tls.Certificate{Certificate: [][]byte{enrolled.GetCertificate()}, PrivateKey: key})
}

func (s *site) watchTask(conn *grpc.ClientConn) grpc.ServerStreamingClient[v1.Task] {
	stream := must(v1.NewInstallerServiceClient(conn).WatchTask(s.Context(), &v1.WatchTaskRequest{}))
	must(stream.Recv())
	return stream
}

func TestChunksAreOnlyForALiveAttemptAtThatVersion(t *testing.T) {
	s := newSite(t)
	version := s.ask(s.mirror.publish("os", newImage()), ready).GetContents().GetVersion()
	own := s.enroll("own", version)
	manifest := must(v1.NewChunkServiceClient(own).GetManifest(t.Context(), &v1.GetManifestRequest{Version: version}))
	hash := manifest.GetChunks()[1].GetSha256()
	want := func(who string, conn *grpc.ClientConn, version string, code codes.Code) {
		t.Helper()
		chunks := v1.NewChunkServiceClient(conn)
		_, manifestErr := chunks.GetManifest(t.Context(), &v1.GetManifestRequest{Version: version})
		_, chunkErr := chunks.GetChunk(t.Context(), &v1.GetChunkRequest{Version: version, Sha256: hash})
		if status.Code(manifestErr) != code || status.Code(chunkErr) != code {
			t.Errorf("%s got %v and %v, want %v", who, manifestErr, chunkErr, code)
		}
	}

	want("its own attempt", own, version, codes.OK)
	want("a caller with no certificate", s.dial(), version, codes.Unauthenticated)
	other := s.enroll("other", sha(nil))
	s.watchTask(other)
	want("an attempt at another version", other, version, codes.PermissionDenied)
	want("that attempt, for its own version", other, sha(nil), codes.NotFound)
	want("an attempt at none", s.enroll("none", ""), "", codes.PermissionDenied)

	stream := s.watchTask(own)
	want("its own attempt, with the task's stream open", own, version, codes.OK)
	s.api.Withdraw("own")
	if _, err := stream.Recv(); status.Code(err) != codes.FailedPrecondition {
		t.Fatal(err)
	}
	want("an attempt that is over", own, version, codes.FailedPrecondition)
}

func TestAnImageThatIsBeingWrittenIsNotEvicted(t *testing.T) {
	s := newSite(t, roomForTwo)
	served := s.mirror.publish("served", newImage())
	idle := s.mirror.publish("idle", newImage())
	s.watchTask(s.enroll("own", s.ask(served, ready).GetContents().GetVersion()))
	s.ask(idle, ready)
	s.ask(s.mirror.publish("new", newImage()), ready)
	s.await(idle, direct)
	s.want(served, ready)
}

// trigger is a console that acts at the first line with some text.
type trigger struct {
	text string
	act  func()
}

func (c trigger) Write(line []byte) (int, error) {
	if strings.Contains(string(line), c.text) {
		c.act()
	}
	return len(line), nil
}

func TestAnInstallerGoesOnThroughTroubleOnItsEdge(t *testing.T) {
	for name, trouble := range map[string]func(*site){
		"a restart": (*site).restart,
		"another edge, which has yet to prepare it": func(s *site) {
			s.config.DataDir = s.TempDir()
			s.restart()
		},
		"damage to the pack": func(s *site) { flipAByte(s.cacheFiles("*.pack")[0]) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			// It has more chunks than an installer asks for at once.
			image := newImage()
			for range 30 {
				image = append(image, make([]byte, mib)...)
				_, _ = rand.Read(image[len(image)-1000:])
			}
			order := s.mirror.publish("os", image)
			version := s.ask(order, ready).GetContents().GetVersion()
			s.api.Offer("own", &v1.WriteImageTask{Image: order.GetImage(), PreparedVersion: version})
			disk := filepath.Join(t.TempDir(), "disk")
			must(0, os.WriteFile(disk, bytes.Repeat([]byte{0xa5}, 70*mib), 0o600))

			// The first progress comes amid the chunks. Damage must come before its own chunk is read.
			var console io.Writer = trigger{text: "wrote", act: sync.OnceFunc(func() { trouble(s) })}
			if strings.HasPrefix(name, "damage") {
				console = trigger{text: "writing image", act: func() { trouble(s) }}
			}
			machine := stubapi.Machine{Disk: disk}
			agent := &installer.Installer{Edge: s.config.BootAddr, Token: "own", Pin: s.api.Pin, Machine: machine, Console: console}
			must(0, agent.Run(context.Background()))
			if !bytes.Equal(must(os.ReadFile(disk))[mib:len(image)], image[mib:]) || s.api.Outcome("own").GetImageChecksum() != "" {
				t.Error("the disk differs from the image, or the installer has downloaded it")
			}
		})
	}
}
