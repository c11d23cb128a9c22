// Package harness runs metalrun's real programs as processes, on real Postgres, for black-box tests.
package harness

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers/fake"
)

// The site's bearer tokens.
const (
	Token     = "the-admin-token-of-the-tests"
	edgeToken = "the-edge-token-of-the-tests"
)

// Root is the checkout.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..")
}

var build = sync.OnceValue(func() error {
	if os.Getenv("SUDO_USER") != "" && os.Getenv("MAKELEVEL") != "" {
		return nil // make has built them, and root must not write to the user's checkout
	}
	cmd := exec.Command("flock", "Makefile", "make", "-s", "build")
	cmd.Dir = Root()
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, output)
	}
	return nil
})

// Program returns the path of one of our programs, freshly built.
func Program(t testing.TB, name string) string {
	t.Helper()
	if err := build(); err != nil {
		t.Fatal(err)
	}
	return filepath.Join(Root(), "bin", name)
}

// Site is one installation. Set its fields before starting servers.
type Site struct {
	testing.TB
	Ctx context.Context
	Dir string
	// Config is the config file of apiservers and executors. Machines are fake by default.
	Config server.Config
	// Env is added to the environment of its servers.
	Env []string
	// Client talks to the first apiserver.
	*client.Client
	APIAddr string

	abort context.CancelCauseFunc
}

// New returns a site with an empty database and no servers.
func New(t testing.TB) *Site {
	t.Helper()
	Program(t, "")
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	t.Cleanup(cancel)
	s := &Site{TB: t, Dir: t.TempDir(), Config: server.DefaultConfig()}
	s.Ctx, s.abort = context.WithCancelCause(ctx)
	t.Cleanup(func() {
		if cause := context.Cause(s.Ctx); cause != nil && !errors.Is(cause, context.DeadlineExceeded) {
			t.Error(cause)
		}
	})
	c := &s.Config
	c.DatabaseURL = pgtest.Database(t)
	c.DatabasePoolSize = 4
	c.DefaultProvider = "fake"
	c.BMCPatience = 10 * time.Second
	c.SecretKeyFile = s.File("key", "the-secret-key-of-the-tests")
	c.TokenFile = s.File("token", Token)
	c.EdgeTokenFile = s.File("edge-token", edgeToken)
	fakeConfig := &fake.Config{Journal: filepath.Join(s.Dir, "journal")}
	c.Providers = map[string]server.ProviderConfig{"fake": {Fake: fakeConfig}}
	return s
}

// Abort ends every wait of the site, and fails its test with the cause. Any goroutine may call it.
func (s *Site) Abort(cause error) { s.abort(cause) }

// Patience is how long a site's waits may take in all.
var Patience = 4 * time.Minute

// OK fails the test on an error.
func (s *Site) OK(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// Must unpacks a result: Must(call())(t).
func Must[T any](value T, err error) func(testing.TB) T {
	return func(t testing.TB) T {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
		return value
	}
}

// File writes a file in the site's folder, and returns its path.
func (s *Site) File(name, content string) string {
	s.Helper()
	path := filepath.Join(s.Dir, name)
	s.OK(os.MkdirAll(filepath.Dir(path), 0o700))
	s.OK(os.WriteFile(path, []byte(content), 0o600))
	return path
}

// Until polls until a condition holds.
func (s *Site) Until(what string, holds func() bool) {
	s.Helper()
	for !holds() {
		if loop.Pause(s.Ctx, 25*time.Millisecond, nil) != nil {
			s.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Parse reads a message from JSON.
func Parse[T proto.Message](t testing.TB, format string, args ...any) T {
	t.Helper()
	var zero T
	message, _ := zero.ProtoReflect().New().Interface().(T)
	if err := protojson.Unmarshal(fmt.Appendf(nil, format, args...), message); err != nil {
		t.Fatal(err)
	}
	return message
}

// Register registers a machine given in JSON.
func (s *Site) Register(format string, args ...any) *v1.Machine {
	s.Helper()
	return s.RegisterMachine(Parse[*v1.Machine](s, format, args...))
}

// RegisterMachine registers a machine.
func (s *Site) RegisterMachine(machine *v1.Machine) *v1.Machine {
	s.Helper()
	return Must(client.Retry(s.Ctx, func() (*v1.Machine, error) {
		return s.Machines.RegisterMachine(s.Ctx, &v1.RegisterMachineRequest{Machine: machine})
	}))(s)
}

// Profile stores a boot profile.
func (s *Site) Profile(profile *v1.BootProfile) {
	s.Helper()
	Must(s.Profiles.PutBootProfile(s.Ctx, &v1.PutBootProfileRequest{Profile: profile}))(s)
}

// Plan stores a plan of steps given in JSON, and returns its id.
func (s *Site) Plan(steps ...string) string {
	s.Helper()
	plan := Parse[*v1.Plan](s, `{"plan_id": %q, "steps": [%s]}`, rand.Text(), strings.Join(steps, ","))
	return Must(s.Plans.CreatePlan(s.Ctx, &v1.CreatePlanRequest{Plan: plan}))(s).GetPlanId()
}

// Start starts a run.
func (s *Site) Start(machineID, planID string) *v1.Run {
	s.Helper()
	return Must(s.StartRun(s.Ctx, &v1.StartRunRequest{MachineId: machineID, Type: "REPAVE", PlanId: planID}))(s)
}

// Succeeds waits for a run, and requires that it succeeded with no retry.
func (s *Site) Succeeds(run *v1.Run) *v1.Run {
	s.Helper()
	run = Must(s.Wait(s.Ctx, run.GetRunId()))(s)
	retried := slices.ContainsFunc(run.GetSteps(), func(step *v1.StepStatus) bool { return step.GetRetryCount() > 0 })
	if run.GetPhase() != v1.Run_SUCCEEDED || retried {
		s.Fatalf("want a success with no retry, got %v\n%s", run, s.LogText(run, ""))
	}
	return run
}

// Fails waits for a run, and requires that it failed with a message that has all of the parts.
func (s *Site) Fails(run *v1.Run, parts ...string) *v1.StepStatus {
	s.Helper()
	run = Must(s.Wait(s.Ctx, run.GetRunId()))(s)
	if run.GetPhase() != v1.Run_FAILED {
		s.Fatalf("want a failure, got %v", run)
	}
	step := run.GetSteps()[lifecycle.NextStep(run)]
	Contains(s, step.GetMessage(), parts...)
	return step
}

// Contains requires that text has all of the parts.
func Contains(t testing.TB, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Fatalf("%q is missing from:\n%s", part, text)
		}
	}
}

// LogText returns a run's whole log, or what one source wrote to stdout.
func (s *Site) LogText(run *v1.Run, source string) string {
	s.Helper()
	var text strings.Builder
	for chunk, err := range s.Logs(s.Ctx, run.GetRunId()) {
		s.OK(err)
		if source == "" || (chunk.GetSource() == source && chunk.GetStream() == "stdout") {
			text.Write(chunk.GetData())
		}
	}
	return text.String()
}

// AwaitLog waits until a run's log has a text.
func (s *Site) AwaitLog(run *v1.Run, text string) {
	s.Helper()
	var seen []byte
	for chunk, err := range s.Logs(s.Ctx, run.GetRunId()) {
		seen = append(seen, chunk.GetData()...)
		if bytes.Contains(seen, []byte(text)) {
			return
		}
		if err != nil {
			break
		}
	}
	s.Fatalf("the log never had %q:\n%s", text, seen)
}

// AwaitEvent returns the first event in the whole log that passes a filter.
func (s *Site) AwaitEvent(filter string) *v1.Event {
	s.Helper()
	for event, err := range s.WatchEvents(s.Ctx, filter, "0") {
		if err != nil {
			s.Fatalf("waiting for %s: %v", filter, err)
		}
		return event
	}
	return nil
}

// Journal returns what the fake machines have seen so far.
func (s *Site) Journal() (entries []fake.Entry) {
	text, _ := os.ReadFile(s.Config.Providers["fake"].Fake.Journal)
	for line := range bytes.Lines(text) {
		var entry fake.Entry
		if json.Unmarshal(line, &entry) == nil {
			entries = append(entries, entry)
		}
	}
	return entries
}
