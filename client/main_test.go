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
	dir, err := os.MkdirTemp("", "metalrun-examples")
	if err != nil {
		log.Fatal(err)
	}
	settings := dev.DefaultConfig()
	settings.DataDir = dir
	settings.APIAddr = "127.0.0.1:0"
	settings.Edge.BootAddr = "127.0.0.1:0"
	runExamples := func(ctx context.Context, site dev.Running) error {
		if err := prepare(ctx, site); err != nil {
			return err
		}
		m.Run()
		return nil
	}
	runErr := dev.Run(context.Background(), settings, slog.New(slog.DiscardHandler), runExamples)
	removeErr := os.RemoveAll(dir)
	if err := errors.Join(runErr, removeErr); err != nil {
		log.Fatal(err)
	}
}

// prepare registers the examples' machine, and tells them where the site is.
func prepare(ctx context.Context, site dev.Running) error {
	token, err := config.ReadSecret(site.TokenFile)
	if err != nil {
		return err
	}
	machine := &v1.Machine{MachineId: "fake-1", Labels: map[string]string{"role": "worker", "provider": "fake"}}
	if _, err := site.API.Machines.RegisterMachine(ctx, &v1.RegisterMachineRequest{Machine: machine}); err != nil {
		return err
	}
	return errors.Join(os.Setenv("METALRUN_URL", site.URL), os.Setenv("METALRUN_TOKEN", token))
}
