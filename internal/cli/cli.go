// Package cli is the metalrun command.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/metalrun/metalrun/client"
	"github.com/metalrun/metalrun/internal/dev"
)

// errRunFailed means that the calls worked, and that the run which they followed did not succeed.
var errRunFailed = errors.New("the run did not succeed")

// app is what commands share.
type app struct {
	format string
	in     io.Reader
	out    io.Writer
	// api is set before a command made with call runs.
	api *client.Client
}

// Main runs the command line. It returns 0, 3 for a run that failed or was cancelled, or 1 for any other error.
func Main() int {
	a := &app{in: os.Stdin, out: os.Stdout}
	root := &cobra.Command{
		Use:   "metalrun",
		Short: "Provision bare-metal servers",
		Long: "Provision bare-metal servers.\n\nThe API is at $METALRUN_URL, with the token $METALRUN_TOKEN. With neither, it is that of the\n" +
			`"metalrun dev" or "metalrun lab" which you started last.`,
		SilenceUsage: true, SilenceErrors: true,
	}
	root.PersistentFlags().StringVarP(&a.format, "output", "o", "table", "table, json or yaml")
	root.AddCommand(a.machineCommand(), a.planCommand(), a.runCommand(), a.imageCommand(), a.credentialCommand(), a.clusterCommand(),
		a.profileCommand(), a.pinCommand(), a.edgeCommand(), a.bootCommand(), a.eventsCommand(), a.scanCommand(), a.consoleCommand(), a.devCommand(), a.labCommand())

	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	if st, ok := status.FromError(err); ok && st.Code() == codes.Unavailable {
		err = fmt.Errorf("the API is not available: %s", st.Message())
	} else if ok {
		err = errors.New(st.Message())
	}
	fmt.Fprintln(os.Stderr, "metalrun:", err)
	if errors.Is(err, errRunFailed) {
		return 3
	}
	return 1
}

// group is a noun with its verbs.
func group(name, short string, verbs ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() }}
	cmd.AddCommand(verbs...)
	return cmd
}

// call is a command that uses the API. Its arguments are the words of use, of which [these] are optional.
func (a *app) call(use, short string, run func(ctx context.Context, args []string) error) *cobra.Command {
	most := strings.Count(use, " ")
	return &cobra.Command{
		Use: use, Short: short, Args: cobra.RangeArgs(most-strings.Count(use, "["), most),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if !slices.Contains([]string{"table", "json", "yaml"}, a.format) {
				return errors.New("--output must be table, json or yaml")
			}
			if a.api, err = connect(); err != nil {
				return err
			}
			defer a.api.Close()
			return run(cmd.Context(), append(args, make([]string, most-len(args))...))
		},
	}
}

func connect() (*client.Client, error) {
	url, token := os.Getenv("METALRUN_URL"), strings.TrimSpace(os.Getenv("METALRUN_TOKEN"))
	if (url == "") != (token == "") {
		return nil, errors.New("set both METALRUN_URL and METALRUN_TOKEN, or neither")
	}
	if url == "" {
		var err error
		if url, token, err = dev.Find(); err != nil {
			return nil, err
		}
	}
	return client.Dial(url, token)
}
