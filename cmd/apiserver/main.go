// Command apiserver serves metalrun's gRPC and REST API.
package main

import (
	"context"
	"log/slog"
	"os"

	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/internal/process/config"
	"github.com/metalrun/metalrun/internal/process/service"
)

func main() {
	service.Main("apiserver", func(ctx context.Context, log *slog.Logger) error {
		settings := server.DefaultConfig()
		if err := config.Load(settings.APIFlags(), os.Args[1:], &settings); err != nil {
			return err
		}
		return server.RunAPI(ctx, settings, log)
	})
}
