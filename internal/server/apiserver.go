package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"time"

	"github.com/metalrun/metalrun/internal/api"
	"github.com/metalrun/metalrun/internal/auth"
	"github.com/metalrun/metalrun/internal/config"
	"github.com/metalrun/metalrun/internal/ops"
)

// RunAPI runs an apiserver until ctx ends.
func RunAPI(ctx context.Context, c Config, log *slog.Logger) error {
	tokens, err := c.tokens()
	if err != nil {
		return errors.Join(c.check(), err)
	}
	core, err := start(ctx, c, log)
	if err != nil {
		return err
	}
	defer core.close()

	handler, err := api.NewHandler(&api.API{
		Site: core.site, Store: core.site.Store, Feed: core.feed, Authority: core.authority, Tokens: tokens, Log: log, MaxStreams: c.MaxStreams,
		MaxConsole: c.MaxConsole,
	})
	if err != nil {
		return err
	}
	defer handler.Close()
	defer context.AfterFunc(ctx, handler.Drain)()

	mux := http.NewServeMux()
	mux.Handle("/", handler)
	ops.Mount(mux, ops.NewRegistry(), func(ctx context.Context) error {
		ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
		defer cancel()
		if core.site.Store.Ping(ctx) != nil {
			return errors.New("the database cannot be reached")
		}
		return nil
	})
	return serve(ctx, c.APIAddr, mux, log)
}

func (c Config) tokens() (*auth.Tokens, error) {
	if c.TokenFile == "" {
		return nil, errors.New("--token-file is required; make one with: openssl rand -hex 32")
	}
	admin, err := config.ReadSecret(c.TokenFile)
	if err != nil {
		return nil, fmt.Errorf("--token-file: %w", err)
	}
	var edge string
	if c.EdgeTokenFile != "" {
		if edge, err = config.ReadSecret(c.EdgeTokenFile); err != nil {
			return nil, fmt.Errorf("--edge-token-file: %w", err)
		}
	}
	return auth.NewTokens(admin, edge)
}
