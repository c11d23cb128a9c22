// Package client is the Go client of metalrun's API. It adds safe retries and streams that resume to
// the generated stubs.
package client

import (
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/cenkalti/backoff/v5"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	grpcbackoff "google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// Client has a stub for each service.
type Client struct {
	Machines    v1.MachineServiceClient
	Plans       v1.PlanServiceClient
	Runs        v1.RunServiceClient
	Power       v1.PowerServiceClient
	Credentials v1.CredentialServiceClient
	Images      v1.ImageServiceClient
	Clusters    v1.ClusterServiceClient
	Profiles    v1.BootProfileServiceClient
	Pins        v1.PinServiceClient
	Edges       v1.EdgeServiceClient
	Events      v1.EventServiceClient
	Rollouts    v1.RolloutServiceClient
	Scans       v1.ScanServiceClient
	Consoles    v1.ConsoleServiceClient
	Tokens      v1.TokenServiceClient
	Webhooks    v1.WebhookServiceClient
	Site        v1.SiteServiceClient
	// Conn is the connection that they share.
	Conn *grpc.ClientConn
}

// Dial returns a client for "https://host:port", or for plain text "http://host:port" or "host:port".
// It connects on first use.
func Dial(address, token string, options ...grpc.DialOption) (*Client, error) {
	if !strings.Contains(address, "://") {
		address = "http://" + address
	}
	u, err := url.Parse(address)
	if err != nil || u.Host == "" || (u.Scheme != "http" && u.Scheme != "https") {
		return nil, fmt.Errorf("%q is not an address such as http://host:7400", address)
	}
	transport, port := insecure.NewCredentials(), "80"
	if u.Scheme == "https" {
		transport, port = credentials.NewTLS(nil), "443"
	}
	conn, err := grpc.NewClient("passthrough:///"+net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), port)), append([]grpc.DialOption{
		grpc.WithTransportCredentials(transport),
		grpc.WithPerRPCCredentials(bearer(token)),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(256 << 20)),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 15 * time.Second, Timeout: 10 * time.Second}),
		// gRPC's default would wait up to two minutes after an outage.
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           grpcbackoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.6, Jitter: 0.3, MaxDelay: time.Second},
			MinConnectTimeout: 5 * time.Second,
		}),
	}, options...)...)
	if err != nil {
		return nil, err
	}
	return &Client{
		Machines: v1.NewMachineServiceClient(conn), Plans: v1.NewPlanServiceClient(conn), Runs: v1.NewRunServiceClient(conn),
		Power:       v1.NewPowerServiceClient(conn),
		Credentials: v1.NewCredentialServiceClient(conn), Images: v1.NewImageServiceClient(conn), Clusters: v1.NewClusterServiceClient(conn),
		Profiles: v1.NewBootProfileServiceClient(conn), Pins: v1.NewPinServiceClient(conn), Edges: v1.NewEdgeServiceClient(conn),
		Events: v1.NewEventServiceClient(conn), Scans: v1.NewScanServiceClient(conn), Consoles: v1.NewConsoleServiceClient(conn),
		Rollouts: v1.NewRolloutServiceClient(conn), Tokens: v1.NewTokenServiceClient(conn), Webhooks: v1.NewWebhookServiceClient(conn), Site: v1.NewSiteServiceClient(conn), Conn: conn,
	}, nil
}

// TLSFiles is an option for Dial to an https address. caFile replaces the system's authorities, and the
// other two are a client certificate, which is read afresh for each connection. Each may be empty.
func TLSFiles(caFile, certFile, keyFile string) (grpc.DialOption, error) {
	if caFile+certFile+keyFile == "" {
		return grpc.EmptyDialOption{}, nil
	}
	config := &tls.Config{}
	if caFile != "" {
		text, err := os.ReadFile(caFile)
		if config.RootCAs = x509.NewCertPool(); err != nil || !config.RootCAs.AppendCertsFromPEM(text) {
			return nil, cmp.Or(err, fmt.Errorf("%s has no certificate", caFile))
		}
	}
	if certFile+keyFile != "" {
		config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) {
			pair, err := tls.LoadX509KeyPair(certFile, keyFile)
			return &pair, err
		}
		if _, err := config.GetClientCertificate(nil); err != nil {
			return nil, err
		}
	}
	return grpc.WithTransportCredentials(credentials.NewTLS(config)), nil
}

// Close ends the connection.
func (c *Client) Close() error { return c.Conn.Close() }

type bearer string

func (b bearer) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{"authorization": "Bearer " + string(b)}, nil
}

func (bearer) RequireTransportSecurity() bool { return false }

// Retry repeats an idempotent call while the API is unavailable or the caller is over its rate limit,
// until ctx ends.
func Retry[T any](ctx context.Context, call func() (T, error)) (T, error) {
	for policy := newBackoff(); ; {
		result, err := call()
		if wait, limited := RetryAfter(err); (!limited && status.Code(err) != codes.Unavailable) || !pause(ctx, max(wait, policy.NextBackOff())) {
			return result, err
		}
	}
}

// RetryFor is an option for Dial that makes every unary call as Retry would, for up to a time. The calls
// that mint a secret are left out, since a repeat would mint another.
func RetryFor(patience time.Duration) grpc.DialOption {
	return grpc.WithChainUnaryInterceptor(func(ctx context.Context, method string, req, reply any, conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption) error {
		if method == v1.TokenService_CreateToken_FullMethodName || method == v1.ConsoleService_CreateConsoleToken_FullMethodName {
			return invoke(ctx, method, req, reply, conn, options...)
		}
		trying, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		_, err := Retry(trying, func() (struct{}, error) { return struct{}{}, invoke(ctx, method, req, reply, conn, options...) })
		return err
	})
}

// RetryAfter returns how long an error asks its caller to wait, if it does.
func RetryAfter(err error) (time.Duration, bool) {
	for _, detail := range status.Convert(err).Details() {
		if info, ok := detail.(*errdetails.RetryInfo); ok {
			return info.GetRetryDelay().AsDuration(), true
		}
	}
	return 0, false
}

func newBackoff() *backoff.ExponentialBackOff {
	return &backoff.ExponentialBackOff{InitialInterval: 50 * time.Millisecond, RandomizationFactor: 0.5, Multiplier: 2, MaxInterval: time.Second}
}

func pause(ctx context.Context, wait time.Duration) bool {
	select {
	case <-time.After(wait):
		return true
	case <-ctx.Done():
		return false
	}
}
