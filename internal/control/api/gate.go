package api

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"runtime/debug"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/internal/control/auth"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/process/tracing"
)

// callTimeout bounds a unary call, so that a dead database connection cannot hold it for ever.
const callTimeout = 2 * time.Minute

// gate is what every call passes: authorization, limits and validation on the way in, and the mapping of
// errors and the metrics on the way out.
type gate struct {
	*API
	draining context.Context

	calls   *prometheus.CounterVec
	seconds *prometheus.HistogramVec

	mu sync.Mutex
	// streams counts the open ones of each tenant, and under "" all of them.
	streams map[string]int
}

func newGate(draining context.Context, a *API) *gate {
	with := promauto.With(a.Metrics)
	g := &gate{
		API: a, draining: draining, streams: map[string]int{},
		calls: with.NewCounterVec(prometheus.CounterOpts{Name: "metalrun_rpc_calls_total", Help: "Calls that have ended, over gRPC and REST."}, []string{"method", "code"}),
		seconds: with.NewHistogramVec(prometheus.HistogramOpts{
			Name: "metalrun_rpc_duration_seconds", Help: "Time to answer a unary call.", Buckets: prometheus.ExponentialBuckets(0.001, 2.5, 11),
		}, []string{"method"}),
	}
	with.NewGaugeFunc(prometheus.GaugeOpts{Name: "metalrun_rpc_streams", Help: "Open watches and logs."}, func() float64 {
		g.mu.Lock()
		defer g.mu.Unlock()
		return float64(g.streams[""])
	})
	return g
}

func (g *gate) unary(ctx context.Context, req any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (reply any, err error) {
	defer prometheus.NewTimer(g.seconds.WithLabelValues(info.FullMethod)).ObserveDuration()
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	ctx, finish := g.begin(ctx, info.FullMethod)
	defer finish(&err)

	if ctx, err = g.admit(ctx, info.FullMethod); err != nil {
		return nil, err
	}
	call := func(ctx context.Context) (err error) {
		if err := checkRequest(req); err != nil {
			return err
		}
		reply, err = handler(ctx, req)
		return err
	}
	if message, ok := req.(proto.Message); ok && store.TenantOf(ctx) != "" {
		err = g.withinShare(ctx, info.FullMethod, proto.Size(message), call)
	} else {
		err = call(ctx)
	}
	return reply, err
}

// withinShare makes a tenant's call when it is its turn, and counts what it writes.
func (g *gate) withinShare(ctx context.Context, method string, requestBytes int, call func(context.Context) error) error {
	tenant := store.TenantOf(ctx)
	rule, _ := auth.RuleOf(method)
	// A tenant that has written too much can still stop what it has started.
	if stops := strings.Contains(method, "/Cancel") || strings.Contains(method, "/Pause"); rule.Role == auth.Operator && !stops {
		if err := g.Shares.MayWrite(tenant); err != nil {
			return err
		}
	}
	release, err := g.Shares.Hold(tenant, requestBytes)
	if err != nil {
		return err
	}
	defer release()
	var written atomic.Int64
	err = g.Shares.InTurn(ctx, tenant, func() error { return call(store.WithMeter(ctx, &written)) })
	g.Shares.Wrote(tenant, written.Load())
	return err
}

func (g *gate) stream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) (err error) {
	ctx, cancel := context.WithCancelCause(stream.Context())
	defer cancel(nil)
	defer context.AfterFunc(g.draining, func() { cancel(context.Cause(g.draining)) })()
	ctx, finish := g.begin(ctx, info.FullMethod)
	defer finish(&err)

	if ctx, err = g.admit(ctx, info.FullMethod); err != nil {
		return err
	}
	caller := auth.CallerOf(ctx)
	defer g.Callers.Guard(caller, cancel)()
	// Watchers must not be able to crowd out the boot path, nor callers with no token the watchers.
	if caller.Role != auth.Edge && caller.Role != auth.Anyone {
		defer g.count(caller.Tenant, -1)
		if !g.count(caller.Tenant, 1) {
			return fault.ResourceExhausted.Errorf("this apiserver has its limit of %d streams open, of which a tenant may have a tenth; close some, or use a wider filter", g.MaxStreams)
		}
	}
	return handler(service, gatedStream{stream, ctx})
}

// count changes the number of open streams, and reports whether it is within the limits.
func (g *gate) count(tenant string, change int) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.streams[""] += change; tenant == "" {
		return g.streams[""] <= g.MaxStreams
	}
	if g.streams[tenant] += change; g.streams[tenant] == 0 {
		delete(g.streams, tenant)
	}
	return g.streams[""] <= g.MaxStreams && g.streams[tenant] <= max(g.MaxStreams/10, 1)
}

func header(ctx context.Context, name string) string {
	return cmp.Or(metadata.ValueFromIncomingContext(ctx, name)...)
}

// admit returns a context that knows the caller, and under which the store shows only what that may see.
func (g *gate) admit(ctx context.Context, method string) (context.Context, error) {
	caller, err := g.Callers.Authorize(ctx, method, header(ctx, "authorization"))
	if err == nil {
		err = g.Limits.Admit(caller)
	}
	trace.SpanFromContext(ctx).SetAttributes(attribute.String("enduser.id", caller.Name))
	return store.WithCaller(auth.WithCaller(ctx, caller), store.Caller{Name: caller.Name, Tenant: caller.Tenant}), err
}

// begin starts a call's span, unless it is one that comes every few seconds. finish is to be deferred, and
// turns the handler's error or panic into a status.
func (g *gate) begin(ctx context.Context, method string) (_ context.Context, finish func(*error)) {
	endSpan := func(*error) {}
	if rule, _ := auth.RuleOf(method); rule.Role != auth.Edge && rule.Role != auth.Anyone {
		ctx, endSpan = tracing.Start(tracing.Continue(ctx, header(ctx, "traceparent")), method[1:], trace.WithSpanKind(trace.SpanKindServer))
	}
	return ctx, func(err *error) {
		if cause := recover(); cause != nil {
			*err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
		if *err != nil {
			*err = g.report(ctx, method, *err)
		}
		g.calls.WithLabelValues(method, status.Code(*err).String()).Inc()
		endSpan(err)
	}
}

func (g *gate) report(ctx context.Context, method string, err error) error {
	st := toStatus(ctx, err)
	if st.Code() == codes.Internal {
		g.Log.Error("call failed", "method", method, "trace", tracing.ID(ctx), "error", err)
	} else {
		g.Log.Debug("call refused", "method", method, "trace", tracing.ID(ctx), "error", err)
	}
	if f, ok := errors.AsType[*fault.Error](err); ok && f.RetryAfter > 0 {
		_ = grpc.SetTrailer(ctx, metadata.Pairs("retry-after", wholeSeconds(f.RetryAfter)))
	}
	return st.Err()
}

func wholeSeconds(wait time.Duration) string { return strconv.Itoa(int(math.Ceil(wait.Seconds()))) }

type gatedStream struct {
	grpc.ServerStream
	ctx context.Context
}

func (s gatedStream) Context() context.Context { return s.ctx }

// SendMsg stops a stream that is working off a backlog when its token is revoked.
func (s gatedStream) SendMsg(message any) error {
	if s.ctx.Err() != nil {
		return context.Cause(s.ctx)
	}
	return s.ServerStream.SendMsg(message)
}

func (s gatedStream) RecvMsg(message any) error {
	if err := s.ServerStream.RecvMsg(message); err != nil {
		return err
	}
	return checkRequest(message)
}
