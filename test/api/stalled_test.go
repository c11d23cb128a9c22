package api_test

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/unsent"
)

// errCutOff stands for each way in which a client learns that it is to resume.
var errCutOff = errors.New("the stream was cut off")

// A watcher opens a watch of profiles, and reads nothing until next is called.
type watcher func(e *env, cursor string) (next func() (*v1.Event, error))

func watchOverGRPC(e *env, cursor string) func() (*v1.Event, error) {
	conn := must(grpc.NewClient(e.config.APIAddr,
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithStaticStreamWindowSize(64<<10)))(e)
	e.Cleanup(func() { conn.Close() })
	request := &v1.WatchEventsRequest{Filter: "type=profile.saved", Cursor: cursor}
	stream := must(v1.NewEventServiceClient(conn).WatchEvents(e.ctx, request))(e)
	must(stream.Header())(e)
	return func() (*v1.Event, error) {
		event, err := stream.Recv()
		// These are the two after which the Go client resumes.
		inMidMessage := status.Code(err) == codes.Internal && strings.Contains(err.Error(), "unexpected EOF")
		if inMidMessage || status.Code(err) == codes.ResourceExhausted {
			return nil, errCutOff
		}
		return event, err
	}
}

func watchOverREST(e *env, cursor string) func() (*v1.Event, error) {
	conn := must(net.Dial("tcp", e.config.APIAddr))(e)
	e.Cleanup(func() { conn.Close() })
	context.AfterFunc(e.ctx, func() { conn.Close() })
	const request = "GET /v1/events:watch?filter=type%%3Dprofile.saved&cursor=%s HTTP/1.1\r\nHost: h\r\nAuthorization: Bearer %s\r\n\r\n"
	must(fmt.Fprintf(conn, request, cursor, e.token))(e)
	resp := must(http.ReadResponse(bufio.NewReader(conn), nil))(e) //nolint:bodyclose // the connection is closed
	lines := bufio.NewReader(resp.Body)
	return func() (*v1.Event, error) {
		for {
			text, err := lines.ReadBytes('\n')
			if err != nil {
				return nil, err
			}
			var line struct {
				Result json.RawMessage
				Error  struct{ Code codes.Code }
			}
			if json.Unmarshal(text, &line) != nil {
				continue // it was cut short, and the next says why
			}
			if line.Error.Code == codes.ResourceExhausted {
				return nil, errCutOff
			}
			return parse[*v1.Event](e, string(line.Result)), nil
		}
	}
}

var countOfCuts = regexp.MustCompile(`metalrun_rpc_calls_total\{code="ResourceExhausted".*WatchEvents"\} (\d+)`)

func (e *env) streamsCutOff() int {
	found := countOfCuts.FindStringSubmatch(e.rest(200, "GET", "/metrics", ""))
	if found == nil {
		return 0
	}
	return must(strconv.Atoi(found[1]))(e)
}

func TestATenantsStalledStreamsAreCutOffAndResume(t *testing.T) {
	t.Parallel()
	const (
		eventBytes = 1_000_000
		// The kernel takes a few megabytes of each connection.
		saves = 7
		fit   = unsent.Limit/eventBytes + 1
		extra = 3
	)
	for name, watch := range map[string]watcher{"gRPC": watchOverGRPC, "REST": watchOverREST} {
		t.Run(name, func(t *testing.T) {
			e := newEnv(t)
			e.register(`{"machine_id": "m", "spec": {"customer_id": "acme"}}`)
			tenant := e.as(e.newToken("operator", "acme").GetSecret())
			// Some follow the feed, and some catch up from the database.
			var stalled []func() (*v1.Event, error)
			for range fit / 2 {
				stalled = append(stalled, watch(tenant, "0"))
			}
			for i := range saves {
				profile := &v1.BootProfile{ProfileId: "p", MachineId: "m", UserData: fmt.Sprint(i, strings.Repeat(" ", eventBytes))}
				must(v1.NewBootProfileServiceClient(e.conn).PutBootProfile(e.ctx, &v1.PutBootProfileRequest{Profile: profile}))(t)
			}
			for len(stalled) < fit+extra {
				stalled = append(stalled, watch(tenant, "0"))
			}
			briefly := *e
			var cancel context.CancelFunc
			briefly.ctx, cancel = context.WithTimeout(e.ctx, time.Minute)
			defer cancel()
			briefly.until("those that do not fit have had others cut off", func() bool { return e.streamsCutOff() >= extra })

			readAll := func(next func() (*v1.Event, error)) (resumed int) {
				cursor := "0"
				for i := 0; i < saves; {
					event, err := next()
					if errors.Is(err, errCutOff) {
						next = watch(tenant, cursor)
						resumed++
						continue
					}
					wantEqual(t, strings.TrimSpace(must(event, err)(t).GetProfile().GetUserData()), fmt.Sprint(i))
					cursor = event.GetCursor()
					i++
				}
				return resumed
			}
			wantEqual(t, readAll(watch(tenant, "0")), 0)
			for _, next := range stalled {
				if readAll(next) > 0 {
					return
				}
			}
			t.Error("no client was told")
		})
	}
}
