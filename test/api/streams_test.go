package api_test

import (
	"bufio"
	"fmt"
	"strconv"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/events"
	"github.com/metalrun/metalrun/internal/control/server"
)

// watch opens a watch, and returns once the server has accepted it.
func (e *env) watch(filter, cursor string) grpc.ServerStreamingClient[v1.RunEvent] {
	e.Helper()
	stream := must(e.runs.WatchRuns(e.ctx, &v1.WatchRunsRequest{Filter: filter, Cursor: cursor}))(e)
	must(stream.Header())(e)
	return stream
}

func receive(t testing.TB, stream grpc.ServerStreamingClient[v1.RunEvent], n int) (received []*v1.RunEvent) {
	t.Helper()
	for range n {
		received = append(received, must(stream.Recv())(t))
	}
	return received
}

func TestAWatchResumesFromEveryCursorWithNoGapOrRepeat(t *testing.T) {
	e := newEnv(t)
	e.createPlan("p", `{"name": "a", "reboot": {}}, {"name": "b", "reboot": {}}`)
	for _, id := range []string{"m-1", "m-2", "m-3", "other"} {
		e.register(fmt.Sprintf(`{"machine_id": %q}`, id))
		e.cancel(e.start(id, "REBOOT", "p"))
		e.start(id, "REBOOT", "p")
	}
	const filter, perRun = "machine_id=m-*", 5
	stream := e.watch(filter, "")
	e.startExecutor()
	all := receive(t, stream, 3*perRun)

	history := map[string][]string{}
	for _, event := range all {
		run := event.GetSnapshot()
		state := fmt.Sprint(run.GetVersion(), " ", run.GetPhase(), " ", states(run))
		history[run.GetMachineId()] = append(history[run.GetMachineId()], state)
	}
	want := []string{
		"1 PENDING WAITING/0 WAITING/0", "2 RUNNING RUNNING/0 WAITING/0", "3 RUNNING SUCCEEDED/0 WAITING/0",
		"4 RUNNING SUCCEEDED/0 RUNNING/0", "5 SUCCEEDED SUCCEEDED/0 SUCCEEDED/0",
	}
	wantEqual(t, history, map[string][]string{"m-1": want, "m-2": want, "m-3": want})

	start := must(stream.Header())(t).Get("metalrun-cursor")[0]
	wantEqual(t, receive(t, e.watch(filter, start), len(all)), all)
	for i, event := range all[:len(all)-1] {
		wantEqual(t, receive(t, e.watch(filter, event.GetCursor()), len(all)-i-1), all[i+1:])
	}
	wantCode(t, errOf(e.watch("", "999999").Recv()), codes.OutOfRange, "cursor")
}

// An event that commits after later ones is what a cursor on a sequence would skip.
func TestALateCommitIsNotSkipped(t *testing.T) {
	e := newEnv(t)
	slow := must(e.database().Begin(e.ctx))(t)
	const insert = `INSERT INTO event_outbox (type, resource_id, machine_id, run_id, actor, boot, record) ` +
		`VALUES ('late', '', '', '', '', false, $1)`
	record := must(proto.Marshal(&v1.Event{Type: "late"}))(t)
	must(slow.Exec(e.ctx, insert, record))(t)
	e.register(`{"machine_id": "m"}`)
	cursor := e.await("type=machine.registered").GetCursor()
	stream := must(e.events.WatchEvents(e.ctx, &v1.WatchEventsRequest{Cursor: cursor}))(t)
	wantCode(t, slow.Commit(e.ctx), codes.OK)
	wantEqual(t, must(stream.Recv())(t).GetType(), "late")
}

func TestALogThatGoesBackEndsWatchesAndIsFollowedAgain(t *testing.T) {
	e := newEnv(t)
	stream := must(e.events.WatchEvents(e.ctx, &v1.WatchEventsRequest{}))(t)
	before := must(stream.Header())(t).Get("metalrun-cursor")[0]
	for range 3 {
		e.register(`{}`)
		must(stream.Recv())(t)
	}
	must(e.database().Exec(e.ctx, "DELETE FROM events WHERE seq > "+before+"; UPDATE event_head SET seq = "+before))(t)
	wantCode(t, errOf(stream.Recv()), codes.OutOfRange, "restore")

	again := must(e.events.WatchEvents(e.ctx, &v1.WatchEventsRequest{}))(t)
	must(again.Header())(t)
	wantEqual(t, e.register(`{}`).GetMachineId(), must(again.Recv())(t).GetMachineId())
}

func TestASlowReaderGetsAnErrorThatItCanResumeFrom(t *testing.T) {
	e := newEnv(t)
	// A fixed window, so that the client does not buffer the flood for the reader.
	conn := must(grpc.NewClient(e.config.APIAddr,
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithStaticStreamWindowSize(64<<10)))(t)
	defer conn.Close()
	watch := func(cursor string) grpc.ServerStreamingClient[v1.Event] {
		request := &v1.WatchEventsRequest{Filter: "type=flood", Cursor: cursor}
		stream := must(v1.NewEventServiceClient(conn).WatchEvents(e.ctx, request))(t)
		must(stream.Header())(t)
		return stream
	}
	stream := watch("")
	marker := must(e.events.WatchEvents(e.ctx, &v1.WatchEventsRequest{Filter: "type=machine.registered"}))(t)
	must(marker.Header())(t)
	const flood = events.MaxBacklog + 10_000
	must(e.database().Exec(e.ctx, `INSERT INTO event_outbox (type, resource_id, machine_id, run_id, actor, boot, record)
		SELECT 'flood', '', '', '', '', false, $1 FROM generate_series(1, $2::int)`,
		must(proto.Marshal(&v1.Event{Type: "flood", Message: strings.Repeat("x", 100)}))(t), flood))(t)
	e.register(`{}`)
	must(marker.Recv())(t)

	cursor := must(stream.Header())(t).Get("metalrun-cursor")[0]
	resumed := 0
	first := must(strconv.Atoi(cursor))(t) + 1
	for seq := first; seq < first+flood; {
		event, err := stream.Recv()
		if err != nil {
			wantCode(t, err, codes.ResourceExhausted, "cursor")
			stream = watch(cursor)
			resumed++
			continue
		}
		cursor = event.GetCursor()
		if cursor != strconv.Itoa(seq) {
			t.Fatalf("got event %s, want %d", cursor, seq)
		}
		seq++
	}
	wantEqual(t, resumed, 1)
}

func TestLogsReplayFollowAndEndWithTheRun(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "m", "labels": {"fake/step-delay": "200ms"}}`)
	e.createPlan("p", `{"name": "a", "ssh": {"command": "echo one"}}, {"name": "b", "ssh": {"command": "echo two"}}`)
	run := e.start("m", "UPGRADE", "p")
	e.startExecutor()
	followed, text := e.logs(run, "")
	wantText(t, text, "echo one", "echo two")
	sources := each(followed, func(c *v1.LogChunk) string { return c.GetStep() + " " + c.GetSource() })
	wantEqual(t, sources, []string{"a metalrun", "a command", "a metalrun", "b metalrun", "b command", "b metalrun"})
	for i, chunk := range followed {
		rest, _ := e.logs(run, chunk.GetCursor())
		wantEqual(t, append(followed[:i+1:i+1], rest...), followed)
	}
	wantEqual(t, strings.Count(e.rest(200, "GET", "/v1/runs/"+run.GetRunId()+"/logs", ""), `{"result":`), len(followed))
	e.rest(404, "GET", "/v1/runs/absent/logs", "")
	e.rest(400, "GET", "/v1/runs/"+run.GetRunId()+"/logs?cursor=99", "")
}

func TestARESTWatchOpensBeforeItsFirstEvent(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "m-1"}`)
	resp := e.request("GET", "/v1/runs:watch?filter=machine_id%3Dm-1", "")
	defer resp.Body.Close()
	wantText(t, resp.Header.Get("Metalrun-Cursor"), ".0")
	run := e.start("m-1", "REBOOT", "")
	wantText(t, must(bufio.NewReader(resp.Body).ReadString('\n'))(t), `"snapshot"`, run.GetRunId(), `"finished_at"`)
}

func TestOpenStreamsAreLimited(t *testing.T) {
	e := newEnv(t, func(c *server.Config) { c.MaxStreams = 300 })
	for range 300 {
		e.watch("", "")
	}
	wantCode(t, errOf(e.watch("", "").Recv()), codes.ResourceExhausted, "300 streams")
	e.rest(429, "GET", "/v1/runs:watch", "")
	e.rest(200, "GET", "/v1/runs", "")
}
