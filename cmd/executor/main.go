// Command executor carries out runs, and keeps the machines' conditions up to date.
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
	service.Main("executor", func(ctx context.Context, log *slog.Logger) error {
		settings := server.DefaultConfig()
		if err := config.Load(settings.ExecutorFlags(), os.Args[1:], &settings); err != nil {
			return err
		}
		return server.RunExecutor(ctx, settings, log)
	})
}
