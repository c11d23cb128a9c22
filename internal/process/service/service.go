// Package service is what every metalrun server shares: how it starts and stops, its log, and its
// /health, /readiness and /metrics routes.
package service

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/spf13/pflag"

	"github.com/metalrun/metalrun/internal/process/version"
)

// Main runs a server until SIGINT or SIGTERM, and exits. METALRUN_LOG_LEVEL sets how much it logs.
func Main(name string, run func(context.Context, *slog.Logger) error) {
	if slices.Equal(os.Args[1:], []string{"--version"}) {
		fmt.Println(name, version.String())
		return
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	log, err := newLogger()
	if err != nil {
		fail(name, err)
	}
	err = run(ctx, log)
	stopped := ctx.Err() != nil && errors.Is(err, context.Canceled)
	if err != nil && !stopped && !errors.Is(err, pflag.ErrHelp) {
		fail(name, err)
	}
}

func fail(name string, err error) {
	fmt.Fprintf(os.Stderr, "%s: %v\n", name, err)
	os.Exit(1)
}

func newLogger() (*slog.Logger, error) {
	var level slog.Level
	if text := os.Getenv("METALRUN_LOG_LEVEL"); text != "" {
		if err := level.UnmarshalText([]byte(text)); err != nil {
			return nil, err
		}
	}
	return slog.New(slog.NewJSONHandler(os.Stderr, &slog.HandlerOptions{Level: level})), nil
}

// NewRegistry returns a registry that already has the runtime's and the process's metrics.
func NewRegistry() *prometheus.Registry {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	return registry
}

// Mount adds the three routes, which need no token. The server is ready while ready returns nil.
func Mount(mux *http.ServeMux, metrics prometheus.Gatherer, ready func(context.Context) error) {
	mux.HandleFunc("GET /health", func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintln(w, "ok")
	})
	mux.HandleFunc("GET /readiness", func(w http.ResponseWriter, r *http.Request) {
		if err := ready(r.Context()); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		fmt.Fprintln(w, "ready")
	})
	mux.Handle("GET /metrics", promhttp.HandlerFor(metrics, promhttp.HandlerOpts{}))
}
