package server

import (
	"context"
	"crypto/tls"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/metalrun/metalrun/internal/control/events"
	"github.com/metalrun/metalrun/internal/control/providerhost"
	"github.com/metalrun/metalrun/internal/control/publish"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/config"
	"github.com/metalrun/metalrun/internal/process/service"
)

// core is what both servers stand on: a migrated database, the site, and a running feed.
type core struct {
	site      *providerhost.Site
	feed      *events.Feed
	authority *secrets.Authority
	metrics   *prometheus.Registry
	close     func()
}

// start waits for the database, so that processes may start in any order.
func start(ctx context.Context, c Config, program string, log *slog.Logger) (*core, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	s, err := c.newSite()
	if err != nil {
		return nil, err
	}
	flushTraces, err := exportTraces(ctx, program, log)
	if err != nil {
		return nil, fmt.Errorf("the OTEL_ variables: %w", err)
	}
	keys, err := config.ReadSecrets(c.SecretKeyFile)
	if err != nil {
		return nil, fmt.Errorf("--secret-key-file: %w", err)
	}
	box, err := secrets.NewBox(keys...)
	if err != nil {
		return nil, err
	}
	s.Store, err = store.Open(store.Config{
		URL:          c.DatabaseURL,
		DirectURL:    c.DatabaseDirectURL,
		PoolSize:     c.DatabasePoolSize,
		Box:          box,
		Name:         program,
		TenantQuotas: c.TenantQuotas,
	})
	if err != nil {
		return nil, err
	}

	started := &core{site: s, metrics: service.NewRegistry()}
	started.metrics.MustRegister(s.Store.PoolMetrics())
	told := false
	err = store.Persist(ctx, func() error {
		err := started.prepare(ctx, c, log)
		if err != nil && store.IsUnavailable(err) && !told {
			log.Warn("waiting for the database", "error", err)
			told = true
		}
		return err
	})
	if err != nil {
		s.Store.Close()
		return nil, err
	}

	// The feed outlives ctx, to relay what is written during a shutdown.
	feeding, stopFeed := context.WithCancel(context.WithoutCancel(ctx))
	var running sync.WaitGroup
	running.Go(func() { started.feed.Run(feeding) })
	started.close = func() {
		stopFeed()
		running.Wait()
		flushTraces()
		s.Store.Close()
	}
	return started, nil
}

func (c *core) prepare(ctx context.Context, settings Config, log *slog.Logger) (err error) {
	if err := c.site.Store.Migrate(ctx, log); err != nil {
		return err
	}
	c.authority, err = c.site.Store.Seed(ctx)
	if err != nil {
		return err
	}
	if err := c.site.Store.UpgradeMachines(ctx); err != nil {
		return err
	}
	// NATS gets what happens from the first start on, also before an executor is there to send it.
	if settings.NATS.URL != "" {
		if err := beginNATSDelivery(ctx, c.site.Store); err != nil {
			return err
		}
	}
	c.feed, err = events.NewFeed(ctx, c.site.Store, log)
	return err
}

// beginNATSDelivery puts NATS's place at the end of the log, unless it has one. That is done only once, so
// all that has happened before must be in the log by then.
func beginNATSDelivery(ctx context.Context, s *store.Store) error {
	if err := s.Relay(ctx); err != nil {
		return err
	}
	return s.BeginDelivery(ctx, publish.Delivery)
}

// serve answers on an address until ctx ends, and then gives open requests a moment to finish.
func serve(ctx context.Context, addr string, handler http.Handler, secured *tls.Config, log *slog.Logger) error {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", addr)
	if err != nil {
		return err
	}
	server := &http.Server{
		Handler:           handler,
		Protocols:         new(http.Protocols),
		ErrorLog:          slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		ReadHeaderTimeout: 10 * time.Second,
		IdleTimeout:       5 * time.Minute,
		// An edge keeps a stream open for each installer. Pings find the peers that are gone.
		HTTP2: &http.HTTP2Config{MaxConcurrentStreams: 100_000, SendPingTimeout: 30 * time.Second},
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(secured == nil)
	if secured != nil {
		listener = tls.NewListener(listener, secured)
	}
	log.Info("listening", "addr", listener.Addr().String())

	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
	defer cancel()
	if err := server.Shutdown(grace); err != nil {
		return server.Close()
	}
	return nil
}
