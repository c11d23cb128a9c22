// Package api_test uses the API as a client does, over gRPC and REST, with the servers in this process
// and on real Postgres.
package api_test

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	gocmp "github.com/google/go-cmp/cmp"
	"github.com/jackc/pgx/v5"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/testing/protocmp"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/providers/fake"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

const (
	adminToken = "the-admin-token-of-the-tests"
	edgeToken  = "the-edge-token-of-the-tests"
)

// env is an apiserver on a database of its own, with clients.
type env struct {
	*testing.T
	ctx    context.Context
	config server.Config
	token  string
	conn   *grpc.ClientConn

	machines v1.MachineServiceClient
	plans    v1.PlanServiceClient
	runs     v1.RunServiceClient
	events   v1.EventServiceClient
}

// newEnv starts an apiserver. Its machines are fake unless they say otherwise, and are not probed.
func newEnv(t *testing.T, options ...func(*server.Config)) *env {
	t.Helper()
	t.Parallel()
	return startEnv(t, options...)
}

// replica starts another apiserver of the same site.
func (e *env) replica(options ...func(*server.Config)) *env {
	same := func(c *server.Config) {
		*c = e.config
		c.APIAddr = "127.0.0.1:0"
	}
	return startEnv(e.T, append([]func(*server.Config){same}, options...)...)
}

// as returns the same site, seen by the holder of another token.
func (e *env) as(token string) *env {
	other := *e
	other.token = token
	other.ctx = withToken(e.ctx, token)
	return &other
}

// newToken makes an API token.
func (e *env) newToken(role, tenant string) *v1.Token {
	e.Helper()
	request := fmt.Sprintf(`{"name": %q, "role": %q, "customer_id": %q}`, role+tenant, role, tenant)
	return parse[*v1.Token](e, e.rest(200, "POST", "/v1/tokens", request))
}

func startEnv(t *testing.T, options ...func(*server.Config)) *env {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	t.Cleanup(cancel)
	e := &env{T: t, token: adminToken, ctx: withToken(ctx, adminToken), config: server.DefaultConfig()}
	c := &e.config
	c.DatabaseURL = pgtest.Database(t)
	c.DatabasePoolSize = 4
	c.SecretKeyFile = e.file("the-secret-key-of-the-tests")
	c.TokenFile = e.file(adminToken)
	c.EdgeTokenFile = e.file(edgeToken)
	c.APIAddr = "127.0.0.1:0"
	c.OpsAddr = ""
	c.ProbeInterval = 0
	c.BMCPatience = 5 * time.Second
	c.Providers = map[string]server.ProviderConfig{"fake": {Fake: &fake.Config{}}}
	c.DefaultProvider = "fake"
	for _, option := range options {
		option(c)
	}

	listening := make(chan string, 1)
	e.background(server.RunAPI, func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == "addr" {
			listening <- a.Value.String()
		}
		return a
	})
	select {
	case c.APIAddr = <-listening:
	case <-ctx.Done():
		t.Fatal("the apiserver did not start")
	}
	e.conn = must(grpc.NewClient(c.APIAddr, grpc.WithTransportCredentials(insecure.NewCredentials())))(t)
	t.Cleanup(func() { e.conn.Close() })
	e.machines = v1.NewMachineServiceClient(e.conn)
	e.plans = v1.NewPlanServiceClient(e.conn)
	e.runs = v1.NewRunServiceClient(e.conn)
	e.events = v1.NewEventServiceClient(e.conn)
	return e
}

// startExecutor returns a function that shuts the executor down.
func (e *env) startExecutor() (stop func()) { return e.background(server.RunExecutor, nil) }

// background runs a server until the test ends, and returns a function that stops it sooner. If seeAttr is not nil,
// it is shown each attribute that the server logs.
func (e *env) background(
	run func(context.Context, server.Config, *slog.Logger) error,
	seeAttr func([]string, slog.Attr) slog.Attr,
) func() {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	settings := e.config
	running.Go(func() {
		logger := slog.New(slog.NewTextHandler(e.Output(), &slog.HandlerOptions{ReplaceAttr: seeAttr}))
		err := run(ctx, settings, logger)
		if err != nil && ctx.Err() == nil {
			e.Errorf("server failed: %v", err)
		}
	})
	stop := func() {
		cancel()
		running.Wait()
	}
	e.Cleanup(stop)
	return stop
}

func (e *env) file(content string) string {
	path := filepath.Join(e.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content+"\n"), 0o600); err != nil {
		e.Fatal(err)
	}
	return path
}

func withToken(ctx context.Context, token string) context.Context {
	return metadata.NewOutgoingContext(ctx, metadata.Pairs("authorization", "Bearer "+token))
}

// must unpacks a result: must(call())(t).
func must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

// errOf drops a result.
func errOf[T any](_ T, err error) error { return err }

func wantCode(t testing.TB, err error, code codes.Code, mentions ...string) {
	t.Helper()
	if status.Code(err) != code {
		t.Fatalf("got %v, want %v", err, code)
	}
	wantText(t, status.Convert(err).Message(), mentions...)
}

func wantText(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%.2000q does not mention %q", text, part)
		}
	}
}

func wantEqual[T any](t testing.TB, got, want T) {
	t.Helper()
	if diff := gocmp.Diff(want, got, protocmp.Transform()); diff != "" {
		t.Fatalf("(-want +got)\n%s", diff)
	}
}

// request sends a REST request.
func (e *env) request(method, path, body string) *http.Response {
	e.Helper()
	req := must(http.NewRequestWithContext(e.ctx, method, "http://"+e.config.APIAddr+path, strings.NewReader(body)))(e)
	req.Header.Set("Authorization", "Bearer "+e.token)
	req.Close = true
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		e.Fatal(err)
	}
	return resp
}

// rest makes a REST call, requires its status, and returns its body.
func (e *env) rest(wantStatus int, method, path, body string) string {
	e.Helper()
	resp := e.request(method, path, body)
	defer resp.Body.Close()
	text := string(must(io.ReadAll(resp.Body))(e))
	if resp.StatusCode != wantStatus {
		e.Fatalf("%s %.200s: got %d %.500s, want %d", method, path, resp.StatusCode, text, wantStatus)
	}
	return text
}

func parse[T proto.Message](t testing.TB, text string) T {
	t.Helper()
	var zero T
	message, _ := zero.ProtoReflect().New().Interface().(T)
	if err := protojson.Unmarshal([]byte(text), message); err != nil {
		t.Fatalf("%v in %s", err, text)
	}
	return message
}

func (e *env) register(json string) *v1.Machine {
	e.Helper()
	return parse[*v1.Machine](e, e.rest(http.StatusOK, "POST", "/v1/machines", json))
}

func (e *env) machine(id string) *v1.Machine {
	e.Helper()
	return must(e.machines.GetMachine(e.ctx, &v1.GetMachineRequest{MachineId: id}))(e)
}

func (e *env) createPlan(id, steps string) {
	e.Helper()
	e.rest(http.StatusOK, "POST", "/v1/plans", fmt.Sprintf(`{"plan_id": %q, "steps": [%s]}`, id, steps))
}

func (e *env) start(machineID, runType, planID string) *v1.Run {
	e.Helper()
	request := &v1.StartRunRequest{RequestId: rand.Text(), MachineId: machineID, Type: runType, PlanId: planID}
	return must(e.runs.StartRun(e.ctx, request))(e)
}

func (e *env) cancel(run *v1.Run) *v1.Run {
	e.Helper()
	return must(e.runs.CancelRun(e.ctx, &v1.CancelRunRequest{RunId: run.GetRunId()}))(e)
}

// await returns the first event in the whole log that passes a filter.
func (e *env) await(filter string) *v1.Event {
	e.Helper()
	ctx, cancel := context.WithCancel(e.ctx)
	defer cancel()
	stream := must(e.events.WatchEvents(ctx, &v1.WatchEventsRequest{Filter: filter, Cursor: "0"}))(e)
	return must(stream.Recv())(e)
}

// finish waits for a run to end, and requires its phase.
func (e *env) finish(run *v1.Run, want v1.Run_Phase) *v1.Run {
	e.Helper()
	const anEnd = " AND (type=run.succeeded OR type=run.failed OR type=run.canceled)"
	ended := e.await("run_id=" + run.GetRunId() + anEnd).GetRun()
	if ended.GetPhase() != want {
		e.Fatalf("run ended as %v, want %v", ended, want)
	}
	return ended
}

// logs reads a run's log from a cursor to its end.
func (e *env) logs(run *v1.Run, cursor string) (chunks []*v1.LogChunk, text string) {
	e.Helper()
	stream := must(e.runs.StreamRunLogs(e.ctx, &v1.StreamRunLogsRequest{RunId: run.GetRunId(), Cursor: cursor}))(e)
	var all strings.Builder
	for {
		chunk, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return chunks, all.String()
		}
		chunks = append(chunks, must(chunk, err)(e))
		all.Write(chunk.GetData())
	}
}

// database connects to the test's database behind the API's back.
func (e *env) database() *pgx.Conn {
	conn := must(pgx.Connect(e.ctx, e.config.DatabaseURL))(e)
	e.Cleanup(func() { conn.Close(context.Background()) })
	return conn
}

func each[T, U any](items []T, get func(T) U) (values []U) {
	for _, item := range items {
		values = append(values, get(item))
	}
	return values
}
