package client_test

import (
	"context"
	"errors"
	"log"
	"log/slog"
	"os"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/dev"
	"github.com/metalrun/metalrun/internal/process/config"
)

// The examples run against a site such as "metalrun dev --fake-machines 1" gives.
func TestMain(m *testing.M) {
	settings := dev.DefaultConfig()
	settings.APIAddr, settings.Edge.BootAddr = "127.0.0.1:0", "127.0.0.1:0"
	var err error
	if settings.DataDir, err = os.MkdirTemp("", "metalrun-examples"); err == nil {
		err = dev.Run(context.Background(), settings, slog.New(slog.DiscardHandler), func(ctx context.Context, site dev.Running) error {
			token, tokenErr := config.ReadSecret(site.TokenFile)
			_, err := site.API.Machines.RegisterMachine(ctx, &v1.RegisterMachineRequest{Machine: &v1.Machine{
				MachineId: "fake-1", Labels: map[string]string{"role": "worker", "provider": "fake"},
			}})
			if err = errors.Join(tokenErr, err, os.Setenv("METALRUN_URL", site.URL), os.Setenv("METALRUN_TOKEN", token)); err == nil {
				m.Run()
			}
			return err
		})
	}
	if err = errors.Join(err, os.RemoveAll(settings.DataDir)); err != nil {
		log.Fatal(err)
	}
}
