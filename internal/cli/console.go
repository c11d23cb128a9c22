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

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// leaveKey is Ctrl-].
const leaveKey = 0x1d

func (a *app) consoleCommand() *cobra.Command {
	var tokenOnly bool
	cmd := a.call("console MACHINE", "Open a machine's serial console; Ctrl-] leaves it", func(ctx context.Context, args []string) error {
		token, err := a.api.Consoles.CreateConsoleToken(ctx, &v1.CreateConsoleTokenRequest{MachineId: args[0]})
		if err != nil || tokenOnly {
			return a.whole(token, err)
		}
		return a.attach(ctx, args[0], token.GetToken())
	})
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
	if before, err := term.MakeRaw(int(os.Stdin.Fd())); err == nil {
		defer func() { _ = term.Restore(int(os.Stdin.Fd()), before) }()
	}

	// The end of the input is not the end of the console, so that it can be watched from a script.
	go func() {
		for buffer := make([]byte, 4096); ; {
			n, err := a.in.Read(buffer)
			typed, _, leave := bytes.Cut(buffer[:n], []byte{leaveKey})
			if _ = stream.Send(&v1.AttachConsoleRequest{Data: slices.Clone(typed)}); leave {
				_ = stream.CloseSend()
			}
			if leave || err != nil {
				return
			}
		}
	}()
	for {
		output, err := stream.Recv()
		if err == nil {
			_, err = a.out.Write(output.GetData())
		}
		if errors.Is(err, io.EOF) || ctx.Err() != nil {
			return nil
		} else if err != nil {
			return err
		}
	}
}
