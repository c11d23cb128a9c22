// Command bootedge answers booting machines from its own copy of the boot tables.
package main

import (
	"context"
	"log/slog"
	"os"

	"github.com/metalrun/metalrun/internal/edge"
	"github.com/metalrun/metalrun/internal/process/config"
	"github.com/metalrun/metalrun/internal/process/service"
)

func main() {
	service.Main("bootedge", func(ctx context.Context, log *slog.Logger) error {
		settings := edge.DefaultConfig()
		if err := config.Load(settings.Flags(), os.Args[1:], &settings); err != nil {
			return err
		}
		return edge.Run(ctx, settings, log)
	})
}
