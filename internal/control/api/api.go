// Package api serves the gRPC services and their REST routes, one file to a service. Handlers check a
// request and call the store; they act on no machine.
package api

import (
	"context"
	"log/slog"
	"net/http"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"google.golang.org/grpc"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/reflection"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/auth"
	"github.com/metalrun/metalrun/internal/control/events"
	"github.com/metalrun/metalrun/internal/control/providerhost"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
)

// MaxMessageBytes bounds a request.
const MaxMessageBytes = 16 << 20

// API is what the services work with.
type API struct {
	Site         *providerhost.Site
	Store        *store.Store
	Feed         *events.Feed
	Authority    *secrets.Authority
	Callers      *auth.Callers
	Limits       *auth.Limits
	TenantLimits *auth.TenantLimits
	Metrics      prometheus.Registerer
	Log          *slog.Logger
	// MaxStreams bounds the watches and logs that are open at once.
	MaxStreams int
	// MaxConsole is how long a console may stay open.
	MaxConsole time.Duration
}

// Handler serves gRPC and REST on one address.
type Handler struct {
	grpc     *grpc.Server
	health   *health.Server
	rest     http.Handler
	restConn *grpc.ClientConn
	drain    context.CancelCauseFunc
}

// NewHandler registers every service.
func NewHandler(a *API) (*Handler, error) {
	draining, drain := context.WithCancelCause(context.Background())
	calls := newInterceptor(draining, a)
	server := grpc.NewServer(
		grpc.MaxRecvMsgSize(MaxMessageBytes),
		grpc.ForceServerCodecV2(serverCodec()),
		grpc.UnaryInterceptor(calls.unary),
		grpc.StreamInterceptor(calls.stream),
	)
	h := &Handler{drain: drain, health: health.NewServer(), grpc: server}
	v1.RegisterMachineServiceServer(h.grpc, machineService{API: a})
	v1.RegisterPlanServiceServer(h.grpc, planService{API: a})
	v1.RegisterRunServiceServer(h.grpc, runService{API: a})
	v1.RegisterPowerServiceServer(h.grpc, powerService{API: a})
	v1.RegisterCredentialServiceServer(h.grpc, credentialService{API: a})
	v1.RegisterImageServiceServer(h.grpc, imageService{API: a})
	v1.RegisterClusterServiceServer(h.grpc, clusterService{API: a})
	v1.RegisterBootProfileServiceServer(h.grpc, profileService{API: a})
	v1.RegisterPinServiceServer(h.grpc, pinService{API: a})
	v1.RegisterEdgeServiceServer(h.grpc, edgeService{API: a})
	v1.RegisterEventServiceServer(h.grpc, eventService{API: a})
	v1.RegisterRolloutServiceServer(h.grpc, rolloutService{API: a})
	v1.RegisterScanServiceServer(h.grpc, scanService{API: a})
	v1.RegisterConsoleServiceServer(h.grpc, consoleService{API: a})
	v1.RegisterTokenServiceServer(h.grpc, tokenService{API: a})
	v1.RegisterWebhookServiceServer(h.grpc, webhookService{API: a})
	v1.RegisterSiteServiceServer(h.grpc, siteService{API: a})
	v1.RegisterReplicationServiceServer(h.grpc, replicationService{API: a})
	v1.RegisterPreparationServiceServer(h.grpc, preparationService{API: a, draining: draining})
	v1.RegisterInstallerServiceServer(h.grpc, installerService{API: a})
	healthpb.RegisterHealthServer(h.grpc, h.health)
	reflection.Register(h.grpc)

	var err error
	h.restConn, err = dialInMemory(h.grpc)
	if err != nil {
		return nil, err
	}
	h.rest, err = newGateway(h.restConn, a.Callers, restServices...)
	if err != nil {
		return nil, err
	}
	return h, nil
}

// restServices are those that have REST routes.
var restServices = []registration{
	v1.RegisterMachineServiceHandler,
	v1.RegisterPlanServiceHandler,
	v1.RegisterRunServiceHandler,
	v1.RegisterPowerServiceHandler,
	v1.RegisterCredentialServiceHandler,
	v1.RegisterImageServiceHandler,
	v1.RegisterClusterServiceHandler,
	v1.RegisterBootProfileServiceHandler,
	v1.RegisterPinServiceHandler,
	v1.RegisterEdgeServiceHandler,
	v1.RegisterEventServiceHandler,
	v1.RegisterScanServiceHandler,
	v1.RegisterConsoleServiceHandler,
	v1.RegisterRolloutServiceHandler,
	v1.RegisterTokenServiceHandler,
	v1.RegisterWebhookServiceHandler,
	v1.RegisterSiteServiceHandler,
}

func (h *Handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.ProtoMajor == 2 && strings.HasPrefix(r.Header.Get("Content-Type"), "application/grpc") {
		serveGRPC(h.grpc, w, r)
		return
	}
	if r.URL.Path == "/v1/console" {
		consoleSocket(v1.NewConsoleServiceClient(h.restConn))(w, r)
		return
	}
	h.rest.ServeHTTP(w, r)
}

// Drain ends the open streams, so that their clients resume on another replica.
func (h *Handler) Drain() {
	h.health.Shutdown()
	h.drain(fault.Unavailable.Errorf("this apiserver is shutting down; call again"))
}

// Close ends whatever calls remain.
func (h *Handler) Close() {
	h.Drain()
	_ = h.restConn.Close()
	h.grpc.Stop()
}
