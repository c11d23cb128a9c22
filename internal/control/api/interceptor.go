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
	"github.com/metalrun/metalrun/internal/control/unsent"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/process/tracing"
)

// callTimeout bounds a unary call, so that a dead database connection cannot hold it for ever.
const callTimeout = 2 * time.Minute

// interceptor is what every call passes: authorization, limits and validation on the way in, and the mapping of
// errors and the metrics on the way out.
type interceptor struct {
	*API
	draining context.Context

	calls   *prometheus.CounterVec
	seconds *prometheus.HistogramVec
	unsent  unsent.Ledger

	mu sync.Mutex
	// streams counts the open ones of each tenant, and under "" all of them.
	streams map[string]int
}

func newInterceptor(draining context.Context, a *API) *interceptor {
	in := &interceptor{API: a, draining: draining, streams: map[string]int{}}
	with := promauto.With(a.Metrics)
	in.calls = with.NewCounterVec(prometheus.CounterOpts{
		Name: "metalrun_rpc_calls_total",
		Help: "Calls that have ended, over gRPC and REST.",
	}, []string{"method", "code"})
	in.seconds = with.NewHistogramVec(prometheus.HistogramOpts{
		Name:    "metalrun_rpc_duration_seconds",
		Help:    "Time to answer a unary call.",
		Buckets: prometheus.ExponentialBuckets(0.001, 2.5, 11),
	}, []string{"method"})
	with.NewGaugeFunc(prometheus.GaugeOpts{Name: "metalrun_rpc_streams", Help: "Open watches and logs."}, func() float64 {
		in.mu.Lock()
		defer in.mu.Unlock()
		return float64(in.streams[""])
	})
	return in
}

func (in *interceptor) unary(ctx context.Context, req any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (reply any, err error) {
	timer := prometheus.NewTimer(in.seconds.WithLabelValues(info.FullMethod))
	defer timer.ObserveDuration()
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	ctx, finish := in.begin(ctx, info.FullMethod)
	defer finish(&err)

	ctx, err = in.admit(ctx, info.FullMethod)
	if err != nil {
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
		err = in.callAsTenant(ctx, info.FullMethod, proto.Size(message), call)
	} else {
		err = call(ctx)
	}
	return reply, err
}

// callAsTenant makes a tenant's call when it is its turn, and counts what it writes.
func (in *interceptor) callAsTenant(ctx context.Context, method string, requestBytes int, call func(context.Context) error) error {
	tenant := store.TenantOf(ctx)
	rule, _ := auth.RuleOf(method)
	// A tenant that has written too much can still stop what it has started.
	stops := strings.Contains(method, "/Cancel") || strings.Contains(method, "/Pause")
	if rule.Role == auth.Operator && !stops {
		if err := in.TenantLimits.MayWrite(tenant); err != nil {
			return err
		}
	}
	release, err := in.TenantLimits.Reserve(tenant, requestBytes)
	if err != nil {
		return err
	}
	defer release()
	var written atomic.Int64
	err = in.TenantLimits.InTurn(ctx, tenant, func() error { return call(store.WithMeter(ctx, &written)) })
	in.TenantLimits.Wrote(tenant, written.Load())
	return err
}

func (in *interceptor) stream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) (err error) {
	ctx, cancel := context.WithCancelCause(stream.Context())
	defer cancel(nil)
	ignoreDrain := context.AfterFunc(in.draining, func() { cancel(context.Cause(in.draining)) })
	defer ignoreDrain()
	ctx, finish := in.begin(ctx, info.FullMethod)
	defer finish(&err)

	ctx, err = in.admit(ctx, info.FullMethod)
	if err != nil {
		return err
	}
	caller := auth.CallerOf(ctx)
	stopGuarding := in.Callers.Guard(caller, cancel)
	defer stopGuarding()
	checked := checkedStream{ServerStream: stream, ctx: ctx}
	// Watchers must not be able to crowd out the boot path, nor callers with no token the watchers.
	if caller.Role == auth.Edge || caller.Role == auth.Anyone {
		return handler(service, checked)
	}
	if caller.Tenant != "" {
		checked.outlet = outletOf(ctx)
	}
	withinLimits := in.countStreams(caller.Tenant, 1)
	defer in.uncountStream(caller.Tenant, checked.outlet)
	if !withinLimits {
		return fault.ResourceExhausted.Errorf("this apiserver has its limit of %d streams open, "+
			"of which a tenant may have a tenth; close some, or use a wider filter", in.MaxStreams)
	}
	if checked.outlet != nil {
		checked.outlet.watch(cancel)
		checked.ctx = in.unsent.Open(ctx, caller.Tenant, checked.outlet)
		defer unsent.Release(checked.ctx)
	}
	return handler(service, checked)
}

// uncountStream leaves a stream that was cut off in the count until its client has read the end, or has gone.
func (in *interceptor) uncountStream(tenant string, out *outlet) {
	if out == nil || !out.isCut() {
		in.countStreams(tenant, -1)
		return
	}
	go func() {
		<-out.closed
		in.countStreams(tenant, -1)
	}()
}

// countStreams changes the number of open streams, and reports whether it is within the limits.
func (in *interceptor) countStreams(tenant string, change int) bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.streams[""] += change
	withinTotal := in.streams[""] <= in.MaxStreams
	if tenant == "" {
		return withinTotal
	}
	in.streams[tenant] += change
	if in.streams[tenant] == 0 {
		delete(in.streams, tenant)
	}
	return withinTotal && in.streams[tenant] <= max(in.MaxStreams/10, 1)
}

// header returns the first value of a header that is not empty.
func header(ctx context.Context, name string) string {
	return cmp.Or(metadata.ValueFromIncomingContext(ctx, name)...)
}

// admit returns a context that knows the caller, and under which the store shows only what that may see.
func (in *interceptor) admit(ctx context.Context, method string) (context.Context, error) {
	caller, err := in.Callers.Authorize(ctx, method, header(ctx, "authorization"))
	// The span also names a caller who is refused.
	trace.SpanFromContext(ctx).SetAttributes(attribute.String("enduser.id", caller.Name))
	if err != nil {
		return ctx, err
	}
	if err := in.Limits.Admit(caller); err != nil {
		return ctx, err
	}
	ctx = auth.WithCaller(ctx, caller)
	return store.WithCaller(ctx, store.Caller{Name: caller.Name, Tenant: caller.Tenant}), nil
}

// begin starts a call's span, unless it is one that comes every few seconds. finish is to be deferred, and
// turns the handler's error or panic into a status.
func (in *interceptor) begin(ctx context.Context, method string) (_ context.Context, finish func(*error)) {
	endSpan := func(*error) {}
	if rule, _ := auth.RuleOf(method); rule.Role != auth.Edge && rule.Role != auth.Anyone {
		ctx = tracing.Continue(ctx, header(ctx, "traceparent"))
		ctx, endSpan = tracing.Start(ctx, method[1:], trace.WithSpanKind(trace.SpanKindServer))
	}
	return ctx, func(err *error) {
		if cause := recover(); cause != nil {
			*err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
		}
		if *err != nil {
			*err = in.report(ctx, method, *err)
		}
		in.calls.WithLabelValues(method, status.Code(*err).String()).Inc()
		endSpan(err)
	}
}

// report logs an error, and returns what the caller is told of it.
func (in *interceptor) report(ctx context.Context, method string, err error) error {
	st := toStatus(ctx, err)
	if st.Code() == codes.Internal {
		in.Log.Error("call failed", "method", method, "trace", tracing.ID(ctx), "error", err)
	} else {
		in.Log.Debug("call refused", "method", method, "trace", tracing.ID(ctx), "error", err)
	}
	if f, ok := errors.AsType[*fault.Error](err); ok && f.RetryAfter > 0 {
		_ = grpc.SetTrailer(ctx, metadata.Pairs("retry-after", wholeSeconds(f.RetryAfter)))
	}
	return st.Err()
}

func wholeSeconds(wait time.Duration) string { return strconv.Itoa(int(math.Ceil(wait.Seconds()))) }

// checkedStream has its caller's context, and validates each request.
type checkedStream struct {
	grpc.ServerStream
	ctx context.Context
	// outlet is set for a tenant's stream.
	outlet *outlet
}

func (s checkedStream) Context() context.Context { return s.ctx }

// SendMsg stops a stream that is working off a backlog when its token is revoked.
func (s checkedStream) SendMsg(message any) error {
	if s.ctx.Err() != nil {
		return context.Cause(s.ctx)
	}
	if err := s.ServerStream.SendMsg(message); err != nil {
		return err
	}
	if s.outlet == nil {
		return nil
	}
	// Otherwise messages would wait in gRPC's buffers, where nothing counts them.
	return s.outlet.awaitMessage()
}

func (s checkedStream) RecvMsg(message any) error {
	if err := s.ServerStream.RecvMsg(message); err != nil {
		return err
	}
	return checkRequest(message)
}
