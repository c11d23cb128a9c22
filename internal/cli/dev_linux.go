package cli

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/dev"
	"github.com/metalrun/metalrun/internal/process/config"
	"github.com/metalrun/metalrun/providers/fake"
)

func (a *app) serverCommands() []*cobra.Command {
	return []*cobra.Command{a.devCommand(), a.labCommand()}
}

func (a *app) devCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "dev", Short: "Run all of metalrun in one process, with a Postgres of its own",
		Example: "  metalrun dev --fake-machines 3",
		// The flags are read with the environment and the config file, as a server's are.
		DisableFlagParsing: true,
	}
	settings := dev.DefaultConfig()
	var fakes int
	flags := pflag.NewFlagSet("dev", pflag.ContinueOnError)
	flags.StringVar(&settings.DataDir, "data-dir", settings.DataDir, "folder for the database, the keys and the admin's token")
	flags.StringVar(&settings.APIAddr, "api-addr", settings.APIAddr, "address for gRPC and REST")
	flags.StringVar(&settings.Edge.BootAddr, "boot-addr", settings.Edge.BootAddr, "address of the boot edge")
	flags.StringVar(&settings.DatabaseURL, "database-url", "", "Postgres to use, in place of one in the data folder")
	flags.StringVar(&settings.Edge.FilesDir, "files-dir", "", "folder that the edge serves; by default files/ in the data folder")
	flags.IntVar(&fakes, "fake-machines", 0, "register this many fake machines")
	flags.Usage = func() { _ = cmd.Help() }
	cmd.Flags().AddFlagSet(flags)
	cmd.Flags().String("config", "", `YAML file with the keys of the apiserver and the executor, and the edge's under "edge"`)

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		err := config.Load(flags, args, &settings)
		if errors.Is(err, pflag.ErrHelp) {
			return nil
		}
		if err != nil {
			return err
		}
		return dev.Run(cmd.Context(), settings, warningLogger(), func(ctx context.Context, running dev.Running) error {
			for i := range fakes {
				req := &v1.RegisterMachineRequest{Machine: fakeMachine(i + 1)}
				if _, err := running.API.Machines.RegisterMachine(ctx, req); err != nil {
					return err
				}
			}
			fmt.Fprintf(a.out, "Boot edge  %s\n", running.BootURL)
			suggestions := []string{"machine register fake-0 --provider fake", "repave fake-0 --yes", "machine list"}
			return a.stayUp(ctx, running.URL, running.TokenFile, suggestions)
		})
	}
	return cmd
}

func fakeMachine(number int) *v1.Machine {
	return &v1.Machine{
		MachineId: fmt.Sprint("fake-", number),
		Labels:    map[string]string{"role": "worker", fake.StepDelayLabel: "1s"},
		Spec: &v1.MachineSpec{
			Provider:         "fake",
			TargetClusterRef: "demo",
			MacAddresses:     []string{fmt.Sprintf("0200%08x", number)},
		},
	}
}

func warningLogger() *slog.Logger {
	return slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
}

// stayUp lets the CLI find an instance, suggests commands, and waits for Ctrl-C.
func (a *app) stayUp(ctx context.Context, url, tokenFile string, suggestions []string) error {
	announcement, _ := json.Marshal(target{URL: url, TokenFile: tokenFile}) // strings always encode
	announceErr := config.WritePrivate(announcementPath(), announcement)
	defer withdraw(announcement)

	fmt.Fprintf(a.out, "API        %s\n", url)
	fmt.Fprintf(a.out, "Web view   %s/ui/\n", url)
	fmt.Fprintf(a.out, "Token       %s\n", tokenFile)
	fmt.Fprint(a.out, "\nmetalrun is ready; Ctrl-C stops it. In another terminal, try:\n")
	if announceErr != nil {
		fmt.Fprintf(a.out, "  export METALRUN_URL=%s METALRUN_TOKEN=$(cat %s)\n", url, tokenFile)
	}
	for _, suggestion := range suggestions {
		fmt.Fprintf(a.out, "  %s %s\n", os.Args[0], suggestion)
	}

	<-ctx.Done()
	cause := context.Cause(ctx)
	if errors.Is(cause, context.Canceled) {
		return nil
	}
	return cause
}

// withdraw removes an announcement, unless an instance that was started later has replaced it.
func withdraw(announcement []byte) {
	current, _ := os.ReadFile(announcementPath())
	if bytes.Equal(current, announcement) {
		_ = os.Remove(announcementPath())
	}
}
