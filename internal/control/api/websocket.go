package api

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"

	"github.com/coder/websocket"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// consoleSocket offers AttachConsole as a WebSocket. The client's first message is the token, and the
// server's an empty one; all later ones are the console's bytes. The reason for a close is in its frame.
func consoleSocket(consoles v1.ConsoleServiceClient) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		// Any origin will do, because the token is no cookie that a browser would send by itself.
		socket, err := websocket.Accept(w, r, &websocket.AcceptOptions{InsecureSkipVerify: true})
		if err != nil {
			return
		}
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		stream, err := consoles.AttachConsole(ctx)
		if err == nil {
			go func() {
				defer cancel()
				_, data, err := socket.Read(ctx)
				for input := (&v1.AttachConsoleRequest{Token: string(data)}); err == nil; input = (&v1.AttachConsoleRequest{Data: data}) {
					_ = stream.Send(input) // a failure shows at Recv
					_, data, err = socket.Read(ctx)
				}
			}()
		}
		for err == nil {
			var output *v1.ConsoleOutput
			if output, err = stream.Recv(); err == nil {
				err = socket.Write(ctx, websocket.MessageBinary, output.GetData())
			}
		}
		if errors.Is(err, io.EOF) {
			_ = socket.Close(websocket.StatusNormalClosure, "")
			return
		}
		const maxReason = 123
		reason := status.Convert(err).Message()
		_ = socket.Close(websocket.StatusPolicyViolation, strings.ToValidUTF8(reason[:min(len(reason), maxReason)], ""))
	}
}
