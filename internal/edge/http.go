package edge

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"

	gateway "github.com/grpc-ecosystem/grpc-gateway/v2/runtime"
	"google.golang.org/genproto/googleapis/api/httpbody"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/service"
)

const plainText = "text/plain; charset=utf-8"

// routes returns every HTTP route of the edge. None of them manages anything.
func (e *edge) routes(ctx context.Context) (http.Handler, error) {
	routes := gateway.NewServeMux()
	if err := v1.RegisterBootServiceHandlerServer(ctx, routes, bootService{edge: e}); err != nil {
		return nil, err
	}
	withCaller := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r = r.WithContext(context.WithValue(r.Context(), callerKey{}, callerOf(r)))
		r.Method = http.MethodGet // for HEAD; the server drops the body
		routes.ServeHTTP(w, r)
	})

	mux := http.NewServeMux()
	mux.Handle("GET /boot/", withCaller)
	mux.Handle("GET /cloud-init/", withCaller)
	mux.HandleFunc("GET /files/{path...}", e.serveFile)
	mux.HandleFunc("GET /media/{file}", e.serveMedia)
	service.Mount(mux, e.metrics.registry, e.ready)
	return mux, nil
}

func (e *edge) newHTTPServer(handler http.Handler) *http.Server {
	return &http.Server{
		Handler:        handler,
		ReadTimeout:    requestTimeout,
		IdleTimeout:    idleTimeout,
		MaxHeaderBytes: 16 << 10,
		ErrorLog:       slog.NewLogLogger(e.log.Handler(), slog.LevelDebug),
	}
}

func callerOf(r *http.Request) caller {
	c := caller{host: r.Host}
	if !isHost(c.host) {
		c.host = fmt.Sprint(r.Context().Value(http.LocalAddrContextKey))
	}
	if from, err := netip.ParseAddrPort(r.RemoteAddr); err == nil {
		c.from = net.TCPAddrFromAddrPort(from)
	}
	return c
}

type callerKey struct{}

type bootService struct {
	v1.UnimplementedBootServiceServer
	*edge
}

func (s bootService) GetBootScript(ctx context.Context, req *v1.GetBootScriptRequest) (*httpbody.HttpBody, error) {
	c, _ := ctx.Value(callerKey{}).(caller)
	body, err := s.bootScript(req.GetMac(), c)
	return &httpbody.HttpBody{ContentType: plainText, Data: body}, err
}

func (s bootService) GetCloudInit(ctx context.Context, req *v1.GetCloudInitRequest) (*httpbody.HttpBody, error) {
	c, _ := ctx.Value(callerKey{}).(caller)
	body, err := s.cloudInit(req.GetMachineId(), req.GetFile(), req.GetInstanceId(), c)
	return &httpbody.HttpBody{ContentType: plainText, Data: body}, err
}
