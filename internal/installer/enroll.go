package installer

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"slices"
	"time"

	"google.golang.org/grpc"
	grpcbackoff "google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// enroll trades the token for a certificate, and returns a connection that shows it, and the edge's time.
// The key is made here and never leaves.
func (in *Installer) enroll(ctx context.Context) (*grpc.ClientConn, *timestamppb.Timestamp, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, nil, err
	}
	public, err := x509.MarshalPKIXPublicKey(key.Public())
	if err != nil {
		return nil, nil, err
	}
	conn, err := in.dial()
	if err != nil {
		return nil, nil, err
	}
	defer conn.Close()
	var enrolled *v1.EnrollResponse
	err = in.callUntilAnswered(ctx, func(ctx context.Context) (err error) {
		enrolled, err = v1.NewInstallerServiceClient(conn).Enroll(ctx, &v1.EnrollRequest{Token: in.Token, PublicKey: public})
		return err
	})
	if err != nil {
		return nil, nil, fmt.Errorf("enrol at %s: %w", in.Edge, err)
	}
	in.certificate = tls.Certificate{Certificate: [][]byte{enrolled.GetCertificate()}, PrivateKey: key}
	certified, err := in.dial(in.certificate)
	if err != nil {
		return nil, nil, err
	}
	return certified, enrolled.GetNow(), nil
}

func (in *Installer) dial(own ...tls.Certificate) (*grpc.ClientConn, error) {
	target := in.Edge
	if _, _, err := net.SplitHostPort(target); err != nil {
		target += ":80" // the same port as its HTTP
	}
	security := &tls.Config{
		Certificates:       own,
		MinVersion:         tls.VersionTLS13,
		InsecureSkipVerify: true, // verifyEdge does it, by the pin
		VerifyConnection:   in.verifyEdge,
	}
	backoff := grpcbackoff.Config{BaseDelay: 200 * time.Millisecond, Multiplier: 1.6, Jitter: 0.3, MaxDelay: time.Second}
	return grpc.NewClient("passthrough:///"+target,
		grpc.WithTransportCredentials(credentials.NewTLS(security)),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second}),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: backoff, MinConnectTimeout: 20 * time.Second}))
}

// verifyEdge accepts an edge's certificate from the pinned authority. It leaves dates aside, because a
// new server's clock can be anywhere.
func (in *Installer) verifyEdge(state tls.ConnectionState) error {
	leaf := state.PeerCertificates[0]
	authority := state.PeerCertificates[len(state.PeerCertificates)-1]
	pin := sha256.Sum256(authority.RawSubjectPublicKeyInfo)
	if hex.EncodeToString(pin[:]) != in.Pin {
		return errors.New("the edge's certificate is not from the authority that the boot script pinned")
	}
	roots := x509.NewCertPool()
	roots.AddCert(authority)
	_, err := leaf.Verify(x509.VerifyOptions{DNSName: "metalrun-edge", Roots: roots, CurrentTime: leaf.NotAfter})
	return err
}

// callUntilAnswered repeats a call until it meets success or a refusal. The edge and the apiserver may
// be restarting, and the run's timeout bounds the wait.
func (in *Installer) callUntilAnswered(ctx context.Context, call func(context.Context) error) error {
	for try := 0; ; try++ {
		bounded, cancel := context.WithTimeout(ctx, 30*time.Second)
		err := call(bounded)
		cancel()
		if err == nil || isRefusal(err) {
			return err
		}
		if try%30 == 0 && ctx.Err() == nil {
			fmt.Fprintf(in.Console, "metalrun: waiting for the edge: %v\n", err)
		}
		if err := loop.Pause(ctx, 500*time.Millisecond, nil); err != nil {
			return err
		}
	}
}

func isRefusal(err error) bool {
	refusals := []codes.Code{codes.FailedPrecondition, codes.PermissionDenied, codes.InvalidArgument}
	return slices.Contains(refusals, status.Code(err))
}
