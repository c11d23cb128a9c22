package edge

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// relay passes the installer's calls to the apiserver, under the attempt that its certificate names.
type relay struct {
	v1.UnimplementedInstallerServiceServer
	api    v1.InstallerServiceClient
	chunks *chunkService
}

func (e *edge) newRelay(api v1.InstallerServiceClient) *grpc.Server {
	currentTLS := func(*tls.ClientHelloInfo) (*tls.Config, error) {
		id := e.identity.Load()
		if id == nil {
			return nil, errNotReady
		}
		return id.tls, nil
	}
	server := grpc.NewServer(
		grpc.Creds(credentials.NewTLS(&tls.Config{GetConfigForClient: currentTLS})),
		grpc.ConnectionTimeout(30*time.Second),
		grpc.MaxConcurrentStreams(16),
		grpc.MaxRecvMsgSize(1<<20),
		grpc.KeepaliveParams(keepalive.ServerParameters{MaxConnectionIdle: time.Minute, Time: 30 * time.Second}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 5 * time.Second, PermitWithoutStream: true}),
	)
	chunks := newChunkService(e, api)
	v1.RegisterChunkServiceServer(server, chunks)
	v1.RegisterShareServiceServer(server, &shareService{chunks: chunks})
	v1.RegisterInstallerServiceServer(server, relay{api: api, chunks: chunks})
	// The installer fetches the new OS's seed here, where it knows that the answer is an edge's.
	v1.RegisterBootServiceServer(server, bootService{edge: e})
	return server
}

func (r relay) Enroll(ctx context.Context, req *v1.EnrollRequest) (*v1.EnrollResponse, error) {
	enrolled, err := r.api.Enroll(ctx, req)
	if err != nil {
		return nil, err
	}
	enrolled.Now = timestamppb.Now()
	return enrolled, nil
}

func (r relay) WatchTask(_ *v1.WatchTaskRequest, stream grpc.ServerStreamingServer[v1.Task]) error {
	id, err := attemptOf(stream.Context())
	if err != nil {
		return err
	}
	upstream, err := r.api.WatchTask(stream.Context(), &v1.WatchTaskRequest{AttemptId: id})
	if err != nil {
		return err
	}
	task, err := upstream.Recv()
	for err == nil {
		if err := stream.Send(task); err != nil {
			return err
		}
		// Only while this waits on the apiserver would it hear of the attempt's end.
		end := r.chunks.admit(id, task)
		task, err = upstream.Recv()
		end()
	}
	return err
}

func (r relay) Report(ctx context.Context, req *v1.ReportRequest) (*v1.ReportResponse, error) {
	id, err := attemptOf(ctx)
	if err != nil {
		return nil, err
	}
	req.AttemptId = id
	return r.api.Report(ctx, req)
}

var errNotEnrolled = status.Error(codes.Unauthenticated, "this call needs the certificate from Enroll")

// attemptOf returns the attempt that the caller's verified certificate names.
func attemptOf(ctx context.Context) (string, error) {
	certificate, err := certificateOf(ctx)
	if err != nil {
		return "", err
	}
	return certificate.Subject.CommonName, nil
}

func certificateOf(ctx context.Context) (*x509.Certificate, error) {
	caller, ok := peer.FromContext(ctx)
	if !ok {
		return nil, errNotEnrolled
	}
	info, ok := caller.AuthInfo.(credentials.TLSInfo)
	if !ok || len(info.State.VerifiedChains) == 0 {
		return nil, errNotEnrolled
	}
	return info.State.VerifiedChains[0][0], nil
}
