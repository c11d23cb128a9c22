package server

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"
	"strings"
	"sync"
	"time"

	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracegrpc"
	"go.opentelemetry.io/otel/exporters/otlp/otlptrace/otlptracehttp"
	"go.opentelemetry.io/otel/sdk/resource"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
)

// A process sets up its traces once, though it may hold both servers.
var (
	tracesOnce sync.Once
	traces     *sdktrace.TracerProvider
	errTraces  error
)

// exportTraces sets up OpenTelemetry by its standard variables, and returns a function that flushes.
// With no endpoint nothing is recorded, and events and logs still get trace ids.
func exportTraces(ctx context.Context, service string, log *slog.Logger) (flush func(), err error) {
	tracesOnce.Do(func() { traces, errTraces = setUpTraces(ctx, service, log) })
	if errTraces != nil {
		return nil, errTraces
	}
	return func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
		defer cancel()
		_ = traces.ForceFlush(ctx)
	}, nil
}

func setUpTraces(ctx context.Context, service string, log *slog.Logger) (*sdktrace.TracerProvider, error) {
	options, err := traceOptions(ctx, service)
	if err != nil {
		return nil, err
	}
	provider := sdktrace.NewTracerProvider(options...)
	otel.SetTracerProvider(provider)
	otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { log.Warn("could not export traces", "error", err) }))
	return provider, nil
}

func traceOptions(ctx context.Context, service string) ([]sdktrace.TracerProviderOption, error) {
	if !tracesWanted() {
		onlyIDs := sdktrace.ParentBased(sdktrace.NeverSample())
		return []sdktrace.TracerProviderOption{sdktrace.WithSampler(onlyIDs)}, nil
	}
	// All that is wrong with the variables is told at once.
	exporter, exporterErr := newExporter(ctx)
	name := attribute.String("service.name", service)
	described, resourceErr := resource.New(ctx, resource.WithAttributes(name), resource.WithHost(), resource.WithFromEnv())
	if err := errors.Join(exporterErr, resourceErr); err != nil {
		return nil, err
	}
	return []sdktrace.TracerProviderOption{sdktrace.WithBatcher(exporter), sdktrace.WithResource(described)}, nil
}

func tracesWanted() bool {
	endpoint := cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"), os.Getenv("OTEL_EXPORTER_OTLP_ENDPOINT"))
	disabled := os.Getenv("OTEL_TRACES_EXPORTER") == "none" || strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true")
	return endpoint != "" && !disabled
}

func newExporter(ctx context.Context) (sdktrace.SpanExporter, error) {
	protocol := cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL"), os.Getenv("OTEL_EXPORTER_OTLP_PROTOCOL"))
	if protocol == "grpc" {
		return otlptracegrpc.New(ctx)
	}
	return otlptracehttp.New(ctx)
}
