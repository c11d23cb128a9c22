package api_test

import (
	"errors"
	"fmt"
	"io"
	"testing"
	"time"

	"github.com/coder/websocket"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/server"
)

type openConsole = grpc.BidiStreamingClient[v1.AttachConsoleRequest, v1.ConsoleOutput]

func (e *env) consoleToken(machineID string) string {
	return parse[*v1.ConsoleToken](e, e.rest(200, "POST", "/v1/machines/"+machineID+":console", "{}")).GetToken()
}

// attach sends no bearer token: the console's own is enough.
func (e *env) attach(token string) (openConsole, error) {
	stream := must(v1.NewConsoleServiceClient(e.conn).AttachConsole(metadata.NewOutgoingContext(e.ctx, nil)))(e)
	_ = stream.Send(&v1.AttachConsoleRequest{Token: token})
	return stream, errOf(stream.Recv())
}

func TestAConsoleHasOneHolderAndItsTokenOneUse(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "m"}`)
	first := e.consoleToken("m")
	second := e.consoleToken("m")
	late := e.consoleToken("m")
	const expire = "UPDATE console_tokens SET expires_at = expires_at - interval '5 min' WHERE token_hash = sha256($1)"
	must(e.database().Exec(e.ctx, expire, []byte(late)))(t)
	wantCode(t, errOf(e.attach(late)), codes.Unauthenticated, "expired")

	held := must(e.attach(first))(t)
	wantCode(t, held.Send(&v1.AttachConsoleRequest{Data: []byte("\x00\xffkeys")}), codes.OK)
	wantEqual(t, string(must(held.Recv())(t).GetData()), "\x00\xffkeys")
	wantCode(t, errOf(e.attach(first)), codes.Unauthenticated, "spent")
	wantCode(t, errOf(e.attach(second)), codes.FailedPrecondition, "held by admin")
	wantCode(t, held.CloseSend(), codes.OK)
	if _, err := held.Recv(); !errors.Is(err, io.EOF) {
		t.Fatalf("leaving gave %v", err)
	}
	must(e.attach(second))(t)

	request := &v1.ListEventsRequest{Filter: "type=console.* machine_id=m actor=admin"}
	trail := must(e.events.ListEvents(e.ctx, request))(t).GetEvents()
	wantEqual(t, each(trail, (*v1.Event).GetType)[:4], []string{
		"console.opened", "console.closed", "console.opened", "console.token_issued",
	})
}

func TestAConsoleCloses(t *testing.T) {
	for reason, cause := range map[string]func(*env){
		"retired":          func(e *env) { e.rest(200, "POST", "/v1/machines/m:setPhase", `{"phase": "RETIRED"}`) },
		"changed customer": func(e *env) { e.rest(200, "PATCH", "/v1/machines/m", `{"spec": {"customer_id": "next"}}`) },
		"limit of 1s":      nil,
	} {
		t.Run(reason, func(t *testing.T) {
			e := newEnv(t, func(c *server.Config) {
				if cause == nil {
					c.MaxConsole = time.Second
				}
			})
			e.register(`{"machine_id": "m"}`)
			held := must(e.attach(e.consoleToken("m")))(t)
			spare := e.consoleToken("m")
			if cause != nil {
				cause(e)
				wantCode(t, errOf(e.attach(spare)), codes.FailedPrecondition, reason)
			}
			wantCode(t, errOf(held.Recv()), codes.FailedPrecondition, reason)
			wantText(t, e.await("type=console.closed").GetMessage(), reason)
		})
	}
}

func TestAConsoleOverAWebSocket(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "m"}`)
	token := e.consoleToken("m")
	dial := func() *websocket.Conn {
		socket, _, err := websocket.Dial(e.ctx, "ws://"+e.config.APIAddr+"/v1/console", nil) //nolint:bodyclose // the library does
		wantCode(t, err, codes.OK)
		wantCode(t, socket.Write(e.ctx, websocket.MessageText, []byte(token)), codes.OK)
		return socket
	}
	socket := dial()
	_, _, openErr := socket.Read(e.ctx)
	writeErr := socket.Write(e.ctx, websocket.MessageBinary, []byte("keys"))
	_, echo, readErr := socket.Read(e.ctx)
	if err := errors.Join(openErr, writeErr, readErr); err != nil || string(echo) != "keys" {
		t.Fatalf("got %q, %v", echo, err)
	}
	_, _, err := dial().Read(e.ctx)
	wantText(t, fmt.Sprint(err), "spent")
	_ = socket.CloseNow()
	wantEqual(t, e.await("type=console.closed").GetMessage(), "the holder left")
}
