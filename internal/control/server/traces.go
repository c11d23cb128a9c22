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

// exportTraces sets up OpenTelemetry by its standard variables, and returns a function that flushes.
// With no endpoint nothing is recorded, and events and logs still get trace ids. A process does it once.
func exportTraces(ctx context.Context, service string, log *slog.Logger) (flush func(), err error) {
	tracesOnce.Do(func() {
		options := []sdktrace.TracerProviderOption{sdktrace.WithSampler(sdktrace.ParentBased(sdktrace.NeverSample()))}
		if cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT"), os.Getenv("OTEL_EXPORTER_OTLP_ENDPOINT")) != "" &&
			os.Getenv("OTEL_TRACES_EXPORTER") != "none" && !strings.EqualFold(os.Getenv("OTEL_SDK_DISABLED"), "true") {
			var exporter sdktrace.SpanExporter
			if cmp.Or(os.Getenv("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL"), os.Getenv("OTEL_EXPORTER_OTLP_PROTOCOL")) == "grpc" {
				exporter, err = otlptracegrpc.New(ctx)
			} else {
				exporter, err = otlptracehttp.New(ctx)
			}
			described, resourceErr := resource.New(ctx, resource.WithAttributes(attribute.String("service.name", service)), resource.WithHost(), resource.WithFromEnv())
			if err = errors.Join(err, resourceErr); err != nil {
				return
			}
			options = []sdktrace.TracerProviderOption{sdktrace.WithBatcher(exporter), sdktrace.WithResource(described)}
		}
		traces = sdktrace.NewTracerProvider(options...)
		otel.SetTracerProvider(traces)
		otel.SetErrorHandler(otel.ErrorHandlerFunc(func(err error) { log.Warn("could not export traces", "error", err) }))
	})
	return func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
		defer cancel()
		_ = traces.ForceFlush(ctx)
	}, err
}

var (
	tracesOnce sync.Once
	traces     *sdktrace.TracerProvider
)
