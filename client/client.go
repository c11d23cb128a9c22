// Package client is the Go client of metalrun's API. It adds safe retries and streams that resume to
// the generated stubs.
package client

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/url"
	"strings"
	"time"

	"github.com/cenkalti/backoff/v5"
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
		Credentials: v1.NewCredentialServiceClient(conn), Images: v1.NewImageServiceClient(conn), Clusters: v1.NewClusterServiceClient(conn),
		Profiles: v1.NewBootProfileServiceClient(conn), Pins: v1.NewPinServiceClient(conn), Edges: v1.NewEdgeServiceClient(conn),
		Events: v1.NewEventServiceClient(conn), Scans: v1.NewScanServiceClient(conn), Consoles: v1.NewConsoleServiceClient(conn),
		Rollouts: v1.NewRolloutServiceClient(conn), Conn: conn,
	}, nil
}

// Close ends the connection.
func (c *Client) Close() error { return c.Conn.Close() }

type bearer string

func (b bearer) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{"authorization": "Bearer " + string(b)}, nil
}

func (bearer) RequireTransportSecurity() bool { return false }

// Retry repeats an idempotent call while the API is unavailable, until ctx ends.
func Retry[T any](ctx context.Context, call func() (T, error)) (T, error) {
	for policy := newBackoff(); ; {
		result, err := call()
		if status.Code(err) != codes.Unavailable || !pause(ctx, policy) {
			return result, err
		}
	}
}

func newBackoff() *backoff.ExponentialBackOff {
	return &backoff.ExponentialBackOff{InitialInterval: 50 * time.Millisecond, RandomizationFactor: 0.5, Multiplier: 2, MaxInterval: time.Second}
}

func pause(ctx context.Context, policy backoff.BackOff) bool {
	select {
	case <-time.After(policy.NextBackOff()):
		return true
	case <-ctx.Done():
		return false
	}
}
