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
		if err != nil {
			closeSocket(socket, err)
			return
		}
		go func() {
			defer cancel()
			forwardInput(ctx, socket, stream)
		}()
		err = forwardOutput(ctx, stream, socket)
		closeSocket(socket, err)
	}
}

// forwardInput sends the token and then the keys, until the socket fails. A failure to send shows at Recv.
func forwardInput(ctx context.Context, socket *websocket.Conn, stream v1.ConsoleService_AttachConsoleClient) {
	_, token, err := socket.Read(ctx)
	if err != nil {
		return
	}
	_ = stream.Send(&v1.AttachConsoleRequest{Token: string(token)})
	for {
		_, keys, err := socket.Read(ctx)
		if err != nil {
			return
		}
		_ = stream.Send(&v1.AttachConsoleRequest{Data: keys})
	}
}

// forwardOutput returns why the console's output has ended.
func forwardOutput(ctx context.Context, stream v1.ConsoleService_AttachConsoleClient, socket *websocket.Conn) error {
	for {
		output, err := stream.Recv()
		if err != nil {
			return err
		}
		if err := socket.Write(ctx, websocket.MessageBinary, output.GetData()); err != nil {
			return err
		}
	}
}

// maxCloseReason is what a close frame has room for.
const maxCloseReason = 123

func closeSocket(socket *websocket.Conn, cause error) {
	if errors.Is(cause, io.EOF) {
		_ = socket.Close(websocket.StatusNormalClosure, "")
		return
	}
	reason := status.Convert(cause).Message()
	if len(reason) > maxCloseReason {
		reason = reason[:maxCloseReason]
	}
	_ = socket.Close(websocket.StatusPolicyViolation, strings.ToValidUTF8(reason, ""))
}
