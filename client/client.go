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

	"google.golang.org/grpc"
	grpcbackoff "google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"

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
	transport := insecure.NewCredentials()
	defaultPort := "80"
	if u.Scheme == "https" {
		transport = credentials.NewTLS(nil)
		defaultPort = "443"
	}
	target := "passthrough:///" + net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), defaultPort))
	defaults := []grpc.DialOption{
		grpc.WithTransportCredentials(transport),
		grpc.WithPerRPCCredentials(bearer(token)),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(256 << 20)),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 15 * time.Second, Timeout: 10 * time.Second}),
		// gRPC's default would wait up to two minutes after an outage.
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           grpcbackoff.Config{BaseDelay: 100 * time.Millisecond, Multiplier: 1.6, Jitter: 0.3, MaxDelay: time.Second},
			MinConnectTimeout: 5 * time.Second,
		}),
	}
	conn, err := grpc.NewClient(target, append(defaults, options...)...)
	if err != nil {
		return nil, err
	}
	return &Client{
		Machines:    v1.NewMachineServiceClient(conn),
		Plans:       v1.NewPlanServiceClient(conn),
		Runs:        v1.NewRunServiceClient(conn),
		Power:       v1.NewPowerServiceClient(conn),
		Credentials: v1.NewCredentialServiceClient(conn),
		Images:      v1.NewImageServiceClient(conn),
		Clusters:    v1.NewClusterServiceClient(conn),
		Profiles:    v1.NewBootProfileServiceClient(conn),
		Pins:        v1.NewPinServiceClient(conn),
		Edges:       v1.NewEdgeServiceClient(conn),
		Events:      v1.NewEventServiceClient(conn),
		Scans:       v1.NewScanServiceClient(conn),
		Consoles:    v1.NewConsoleServiceClient(conn),
		Rollouts:    v1.NewRolloutServiceClient(conn),
		Tokens:      v1.NewTokenServiceClient(conn),
		Webhooks:    v1.NewWebhookServiceClient(conn),
		Site:        v1.NewSiteServiceClient(conn),
		Conn:        conn,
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
		if err != nil {
			return nil, err
		}
		config.RootCAs = x509.NewCertPool()
		if ok := config.RootCAs.AppendCertsFromPEM(text); !ok {
			return nil, fmt.Errorf("%s has no certificate", caFile)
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
