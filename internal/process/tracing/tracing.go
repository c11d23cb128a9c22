// Package tracing starts spans, and carries a trace through the database as a W3C traceparent.
package tracing

import (
	"context"
	"strings"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	otelcodes "go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"
)

var tracer = otel.Tracer("github.com/metalrun/metalrun")

// Start begins a span. Call end with the address of the error that the work returns.
func Start(ctx context.Context, name string, options ...trace.SpanStartOption) (_ context.Context, end func(*error)) {
	ctx, span := tracer.Start(ctx, name, options...)
	return ctx, func(err *error) {
		if *err != nil && span.IsRecording() {
			span.SetStatus(otelcodes.Error, strings.ToValidUTF8((*err).Error(), ""))
		}
		span.End()
	}
}

// Call begins the span of a call to a peer, if that is part of a trace. A probe's is not.
func Call(ctx context.Context, name, peer string) (end func(*error)) {
	if !trace.SpanFromContext(ctx).IsRecording() {
		return func(*error) {}
	}
	address := attribute.String("server.address", peer)
	_, end = Start(ctx, name, trace.WithSpanKind(trace.SpanKindClient), trace.WithAttributes(address))
	return end
}

// Parent returns the traceparent of ctx, or "".
func Parent(ctx context.Context) string {
	carrier := propagation.MapCarrier{}
	propagation.TraceContext{}.Inject(ctx, carrier)
	return carrier["traceparent"]
}

// Continue makes what follows part of the trace of a traceparent, which may be empty.
func Continue(ctx context.Context, traceparent string) context.Context {
	return propagation.TraceContext{}.Extract(ctx, propagation.MapCarrier{"traceparent": traceparent})
}

// ID returns the trace id of ctx, for a log.
func ID(ctx context.Context) string { return trace.SpanContextFromContext(ctx).TraceID().String() }
