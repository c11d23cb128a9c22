package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"
	"golang.org/x/term"
	"google.golang.org/grpc"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// leaveKey is Ctrl-].
const leaveKey = 0x1d

func (a *app) consoleCommand() *cobra.Command {
	var tokenOnly bool
	open := func(ctx context.Context, args []string) error {
		token, err := a.api.Consoles.CreateConsoleToken(ctx, &v1.CreateConsoleTokenRequest{MachineId: args[0]})
		if err != nil {
			return err
		}
		if tokenOnly {
			return a.printWhole(token)
		}
		return a.attach(ctx, args[0], token.GetToken())
	}
	cmd := a.apiCommand("console MACHINE", "Open a machine's serial console; Ctrl-] leaves it", open)
	cmd.Example = "  metalrun console m-1\n  metalrun console m-1 </dev/null >boot.log    # only watch"
	cmd.Flags().BoolVar(&tokenOnly, "token-only", false, "print a token for another client, such as one of the WebSocket")
	return cmd
}

func (a *app) attach(ctx context.Context, machineID, token string) error {
	stream, err := a.api.Consoles.AttachConsole(ctx)
	if err != nil {
		return err
	}
	_ = stream.Send(&v1.AttachConsoleRequest{Token: token}) // a failure shows at Recv
	if _, err := stream.Recv(); err != nil {
		return err
	}
	fmt.Fprintf(os.Stderr, "This is the console of %s. Ctrl-] leaves it.\n", machineID)
	// This fails where the input is no terminal, which then needs no raw mode.
	stdin := int(os.Stdin.Fd())
	before, err := term.MakeRaw(stdin)
	if err == nil {
		defer func() { _ = term.Restore(stdin, before) }()
	}

	go a.sendKeys(stream)
	err = a.copyConsole(stream)
	if errors.Is(err, io.EOF) || ctx.Err() != nil {
		return nil
	}
	return err
}

type consoleStream = grpc.BidiStreamingClient[v1.AttachConsoleRequest, v1.ConsoleOutput]

// sendKeys passes on what is typed, up to the key that leaves.
func (a *app) sendKeys(stream consoleStream) {
	buffer := make([]byte, 4096)
	for {
		n, err := a.in.Read(buffer)
		typed, _, leave := bytes.Cut(buffer[:n], []byte{leaveKey})
		_ = stream.Send(&v1.AttachConsoleRequest{Data: slices.Clone(typed)}) // a failure shows at Recv
		if leave {
			_ = stream.CloseSend()
			return
		}
		// The end of the input is not the end of the console, so that it can be watched from a script.
		if err != nil {
			return
		}
	}
}

// copyConsole writes out what the machine sends, and returns the error that ends it.
func (a *app) copyConsole(stream consoleStream) error {
	for {
		output, err := stream.Recv()
		if err != nil {
			return err
		}
		if _, err := a.out.Write(output.GetData()); err != nil {
			return err
		}
	}
}
