package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/metalrun/metalrun/internal/control/api"
	"github.com/metalrun/metalrun/internal/control/auth"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/control/web"
	"github.com/metalrun/metalrun/internal/process/config"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/internal/process/service"
)

// RunAPI runs an apiserver until ctx ends.
func RunAPI(ctx context.Context, c Config, log *slog.Logger) error {
	callers, callersErr := c.callers()
	secured, tlsErr := c.tls(log)
	if callersErr != nil || tlsErr != nil {
		// All that is wrong with the settings is told at once.
		return errors.Join(c.check(), callersErr, tlsErr)
	}
	core, err := start(ctx, c, "metalrun-apiserver", log)
	if err != nil {
		return err
	}
	defer core.close()
	core.metrics.MustRegister(core.site.Store.SiteMetrics())

	var loops sync.WaitGroup
	defer loops.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	limits := &auth.Limits{Staff: c.RateLimit, Tenant: c.TenantRateLimit, Counts: core.site.Store}
	loops.Go(func() { limits.Run(ctx, log) })
	if callers.Issuer != nil {
		loops.Go(func() { callers.Issuer.Run(ctx, log) })
	}
	changed, stop := core.feed.Signal(func(event store.Event) bool { return applyRevocation(callers, event) })
	defer stop()
	// No call is taken before the revocations are known.
	callers.Source = core.site.Store
	if err := store.Persist(ctx, func() error { return callers.Load(ctx) }); err != nil {
		return err
	}
	if c.TokenFile == "" && callers.Issuer == nil && !callers.HasTokens() {
		return errors.New("nobody could call this apiserver: give it --token-file, made with: openssl rand -hex 32")
	}
	loops.Go(func() {
		loop.Loop{Name: "tokens", Every: time.Minute, Wake: changed, Timeout: 10 * time.Second}.Run(ctx, log, callers.Load)
	})

	handler, err := api.NewHandler(&api.API{
		Site:         core.site,
		Store:        core.site.Store,
		Feed:         core.feed,
		Authority:    core.authority,
		Callers:      callers,
		Limits:       limits,
		TenantLimits: &auth.TenantLimits{AtOnce: max(c.DatabasePoolSize/6, 1), BytesPerSecond: c.TenantWriteLimit},
		Metrics:      core.metrics,
		Log:          log,
		MaxStreams:   c.MaxStreams,
		MaxConsole:   c.MaxConsole,
	})
	if err != nil {
		return err
	}
	defer handler.Close()
	cancelDrain := context.AfterFunc(ctx, handler.Drain)
	defer cancelDrain()
	return serve(ctx, c.APIAddr, c.routes(core, handler), secured, log)
}

// applyRevocation acts on an event about a token at once, and reports whether it is one.
func applyRevocation(callers *auth.Callers, event store.Event) bool {
	switch event.GetType() {
	case "token.revoked":
		callers.Revoke(auth.TokenKey(event.GetResourceId()))
	case "token.jwt_revoked":
		callers.Revoke(auth.JWTKey(event.GetResourceId()))
	}
	return event.GetToken() != nil
}

func (c Config) routes(core *core, handler http.Handler) http.Handler {
	if c.TLSClientCAFile != "" {
		handler = requireCertificate(handler)
	}
	mux := http.NewServeMux()
	mux.Handle("/", handler)
	web.Mount(mux)
	service.Mount(mux, core.metrics, func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
		defer cancel()
		if err := core.site.Store.Ping(ctx); err != nil {
			return errors.New("the database cannot be reached")
		}
		return nil
	})
	return mux
}

func (c Config) callers() (*auth.Callers, error) {
	if c.OIDC.Issuer != "" && (c.OIDC.Audience == "" || c.OIDC.Refresh <= 0) {
		return nil, errors.New("--oidc-issuer needs --oidc-audience, and oidc.refresh must be positive")
	}
	adminToken, err := readToken(c.TokenFile)
	if err != nil {
		return nil, fmt.Errorf("--token-file: %w", err)
	}
	edgeToken, err := readToken(c.EdgeTokenFile)
	if err != nil {
		return nil, fmt.Errorf("--edge-token-file: %w", err)
	}
	callers, err := auth.NewCallers(adminToken, edgeToken)
	if err != nil {
		return nil, err
	}
	if c.OIDC.Issuer != "" {
		callers.Issuer = auth.NewIssuer(c.OIDC)
	}
	return callers, nil
}

// readToken returns "" if no file is set.
func readToken(path string) (string, error) {
	if path == "" {
		return "", nil
	}
	return config.ReadSecret(path)
}
