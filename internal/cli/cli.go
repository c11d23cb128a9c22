// Package cli is the metalrun command.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/metalrun/metalrun/client"
	"github.com/metalrun/metalrun/internal/process/version"
)

var (
	// errFailed means that the calls worked, and that what they followed or checked went wrong.
	errFailed = errors.New("did not succeed")
	// errDetached means that Ctrl-C ended the following of something that goes on.
	errDetached = errors.New("detached")
)

// app is what commands share.
type app struct {
	// format, context and retryFor are the flags that every command has.
	format   string
	context  string
	retryFor time.Duration

	in  io.Reader
	out io.Writer
	// api is set before a command made with apiCommand runs.
	api *client.Client
}

// Main runs the command line, and returns the exit code.
func Main() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	err := Command().ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	fmt.Fprintln(os.Stderr, "metalrun:", stripControls(explainError(err)))
	switch {
	case errors.Is(err, errFailed):
		return 3
	case errors.Is(err, errDetached):
		return 130
	}
	return 1
}

// explainError drops gRPC's wrapping.
func explainError(err error) string {
	st, ok := status.FromError(err)
	if ok && st.Code() == codes.Unavailable {
		return "the API is not available: " + st.Message()
	}
	return st.Message()
}

// Command returns the whole tree of commands.
func Command() *cobra.Command {
	a := &app{in: os.Stdin, out: os.Stdout}
	root := &cobra.Command{
		Use: "metalrun", Short: "Provision bare-metal servers", Version: version.String(),
		Long: `Provision bare-metal servers.

The API is the first of these that is there: that of --context; $METALRUN_URL with
$METALRUN_TOKEN; the current context; the "metalrun dev" or "lab" that you started last.

The exit code is 0, or 3 if a run, rollout or check did not succeed, 130 if Ctrl-C
detached from one, and 1 for any other error.`,
		SilenceUsage: true, SilenceErrors: true,
	}
	flags := root.PersistentFlags()
	flags.StringVarP(&a.format, "output", "o", "table", "table, json or yaml")
	flags.StringVar(&a.context, "context", os.Getenv("METALRUN_CONTEXT"), "named context to use")
	flags.DurationVar(&a.retryFor, "retry-for", 10*time.Second, "how long to repeat a call while the API is unavailable")
	section := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, cmd := range commands {
			cmd.GroupID = title
		}
		root.AddCommand(commands...)
	}
	section("Daily work", a.repaveCommand(), a.rebootCommand(), a.powerCommand(), a.rmaCommand(), a.consoleCommand(),
		a.applyCommand(), a.eventsCommand(), a.doctorCommand())
	section("Resources", a.machineCommand(), a.runCommand(), a.rolloutCommand(), a.planCommand(), a.imageCommand(),
		a.credentialCommand(), a.clusterCommand(), a.profileCommand(), a.scanCommand())
	section("The site", a.edgeCommand(), a.bootCommand(), a.pinCommand(), a.tokenCommand(), a.webhookCommand(), a.siteCommand())
	section("This computer", append(a.serverCommands(), a.contextCommand(), a.whoamiCommand(), a.versionCommand())...)
	a.addCompletionAndExamples(root)
	return root
}

// group is a noun with its verbs.
func group(name, short string, verbs ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{
		Use: name, Short: short, Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
	cmd.AddCommand(verbs...)
	return cmd
}

// runFunc is the work of a command. It gets an empty string for each optional argument that was left out.
type runFunc func(ctx context.Context, args []string) error

// localCommand is a command that needs no API. Its arguments are the words of use, of which [these] are optional.
func (a *app) localCommand(use, short string, run runFunc) *cobra.Command {
	most := strings.Count(use, " ")
	least := most - strings.Count(use, "[")
	return &cobra.Command{
		Use: use, Short: short,
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) < least || len(args) > most {
				return fmt.Errorf("usage: %s", cmd.UseLine())
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if !slices.Contains([]string{"table", "json", "yaml"}, a.format) {
				return errors.New("--output must be table, json or yaml")
			}
			padded := make([]string, most)
			copy(padded, args)
			return run(cmd.Context(), padded)
		},
	}
}

// apiCommand is a command that uses the API.
func (a *app) apiCommand(use, short string, run runFunc) *cobra.Command {
	return a.localCommand(use, short, func(ctx context.Context, args []string) error {
		api, err := a.connect()
		if err != nil {
			return err
		}
		defer api.Close()
		a.api = api
		return run(ctx, args)
	})
}

func (a *app) versionCommand() *cobra.Command {
	return a.localCommand("version", "Show which build this is", func(context.Context, []string) error {
		_, err := fmt.Fprintf(a.out, "metalrun %s %s/%s %s\n", version.String(), runtime.GOOS, runtime.GOARCH, runtime.Version())
		return err
	})
}
