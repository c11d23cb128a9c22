// Package upgrade_test opens what released versions stored. Each folder of testdata has a database dump, an
// edge's disk copy and the API's definition, as a release made them, and must never be edited.
package upgrade_test

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/providers/fake"
	"github.com/metalrun/metalrun/test/harness"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// answers is what the release said of its data.
type answers struct {
	// API and Edge hold bodies by path.
	API  map[string]json.RawMessage
	Edge map[string]string

	FinishedRun, Log             string
	RunInProgress, PausedRollout string
	TenantToken                  string
	Secrets                      int32
}

func TestEveryReleasesDataOpensWhole(t *testing.T) {
	releases := harness.Must(filepath.Glob("testdata/*"))(t)
	if len(releases) == 0 {
		t.Fatal("there is no stored release")
	}
	for _, dir := range releases {
		t.Run(filepath.Base(dir), func(t *testing.T) { reopen(t, dir) })
	}
}

func reopen(t *testing.T, dir string) {
	s := harness.New(t)
	var kept answers
	s.OK(json.Unmarshal(harness.Must(os.ReadFile(dir+"/answers.json"))(t), &kept))
	s.Config.DatabaseURL = pgtest.EmptyDatabase(t)
	psql := exec.Command("psql", "-qv", "ON_ERROR_STOP=1", "-f", dir+"/database.sql", s.Config.DatabaseURL)
	if output, err := psql.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}

	// The edge has only its copy to go by.
	api := s.APIServer().Ready()
	api.Shutdown()
	edgeConfig := s.EdgeConfig()
	s.OK(os.CopyFS(edgeConfig.DataDir, os.DirFS(dir+"/edge")))
	edge := s.Edge(edgeConfig).Ready()
	for path, want := range kept.Edge {
		if got := strings.ReplaceAll(get(s, edge.Addr, path, ""), edge.Addr, "EDGE"); got != want {
			t.Errorf("%s was\n%s\nand is\n%s", path, want, got)
		}
	}

	api.Relaunch().Ready()
	for path, want := range kept.API {
		got := get(s, s.APIAddr, path, harness.Token)
		if !within(harness.Parse[*structpb.Value](t, "%s", want), harness.Parse[*structpb.Value](t, "%s", got)) {
			t.Errorf("%s was\n%s\nand is\n%s", path, want, got)
		}
	}
	s.AwaitEdges()
	if log := s.LogText(&v1.Run{RunId: kept.FinishedRun}, ""); log != kept.Log {
		t.Errorf("the log was\n%s\nand is\n%s", kept.Log, log)
	}
	listed := get(s, s.APIAddr, "/v1/machines", kept.TenantToken)
	seen := harness.Parse[*v1.ListMachinesResponse](t, "%s", listed).GetMachines()
	if len(seen) != 1 {
		t.Error("the tenant sees", seen)
	}
	opened := harness.Must(s.Site.ResealSecrets(s.Ctx, &v1.ResealSecretsRequest{}))(t).GetResealed()
	if opened < kept.Secrets {
		t.Errorf("%d of %d secrets opened", opened, kept.Secrets)
	}

	s.Executor().Ready()
	s.Succeeds(&v1.Run{RunId: kept.RunInProgress})
	steps := s.Journal()
	if len(steps) == 0 || slices.ContainsFunc(steps, func(e fake.Entry) bool { return e.Step != "second" }) {
		t.Error("the run did not go on from its second step:", steps)
	}
	mend := &v1.SetMachinePhaseRequest{MachineId: "broken", Phase: v1.MachineStatus_READY}
	harness.Must(s.Machines.SetMachinePhase(s.Ctx, mend))(t)
	harness.Must(s.Rollouts.ResumeRollout(s.Ctx, &v1.ResumeRolloutRequest{RolloutId: kept.PausedRollout}))(t)
	s.AwaitEvent("type=run.succeeded machine_id=waiting")
}

// within reports whether got has all that want has. A later version may add fields and items.
func within(want, got *structpb.Value) bool {
	for name, field := range want.GetStructValue().GetFields() {
		if !within(field, got.GetStructValue().GetFields()[name]) {
			return false
		}
	}
	for _, item := range want.GetListValue().GetValues() {
		matches := func(other *structpb.Value) bool { return within(item, other) }
		if !slices.ContainsFunc(got.GetListValue().GetValues(), matches) {
			return false
		}
	}
	return want.GetStructValue() != nil || want.GetListValue() != nil || proto.Equal(want, got)
}

func get(s *harness.Site, addr, path, token string) string {
	s.Helper()
	return send(s, harness.Must(http.NewRequestWithContext(s.Ctx, http.MethodGet, "http://"+addr+path, nil))(s), token)
}

func send(s *harness.Site, req *http.Request, token string) string {
	s.Helper()
	req.Header.Set("Authorization", "Bearer "+token)
	req.Close = true // servers restart
	resp, err := http.DefaultClient.Do(req)
	s.OK(err)
	defer resp.Body.Close()
	body := string(harness.Must(io.ReadAll(resp.Body))(s))
	if resp.StatusCode != http.StatusOK {
		s.Fatalf("%s: %s", req.URL.Path, body)
	}
	return body
}

// Format 1 let a machine be handed over while it waited in a rollout, and let a group's name fill the index.
func TestWhatFormatOneLeftInARollout(t *testing.T) {
	const dir = "testdata/format-1"
	for name, c := range map[string]struct {
		edit string
		want v1.RolloutMachine_State
	}{
		"a hand-over": {`UPDATE machines SET customer_id = 'other' WHERE machine_id = 'waiting'`, v1.RolloutMachine_SKIPPED},
		"a long group name": {`UPDATE rollout_machines SET group_name = left(` +
			`(SELECT string_agg(encode(sha512(n::text::bytea), 'base64'), '')
			FROM generate_series(1, 40) n), 2644) WHERE machine_id = 'waiting'`, v1.RolloutMachine_SUCCEEDED},
	} {
		t.Run(name, func(t *testing.T) {
			s := harness.New(t)
			var kept answers
			s.OK(json.Unmarshal(harness.Must(os.ReadFile(dir+"/answers.json"))(t), &kept))
			s.Config.DatabaseURL = pgtest.EmptyDatabase(t)
			psql := exec.Command("psql", "-qv", "ON_ERROR_STOP=1", "-f", dir+"/database.sql",
				"-c", "SET search_path = public; "+c.edit, s.Config.DatabaseURL)
			if output, err := psql.CombinedOutput(); err != nil {
				t.Fatalf("%v: %s", err, output)
			}
			s.APIServer().Ready()
			s.Executor().Ready()
			mend := &v1.SetMachinePhaseRequest{MachineId: "broken", Phase: v1.MachineStatus_READY}
			harness.Must(s.Machines.SetMachinePhase(s.Ctx, mend))(t)
			harness.Must(s.Rollouts.ResumeRollout(s.Ctx, &v1.ResumeRolloutRequest{RolloutId: kept.PausedRollout}))(t)
			s.Until("the rollout has ended", func() bool {
				rollout := harness.Must(s.Rollouts.GetRollout(s.Ctx, &v1.GetRolloutRequest{RolloutId: kept.PausedRollout}))(t)
				return rollout.GetFinishedAt() != nil
			})
			request := &v1.ListRolloutMachinesRequest{RolloutId: kept.PausedRollout}
			members := harness.Must(s.Rollouts.ListRolloutMachines(s.Ctx, request))(t).GetMachines()
			asWanted := func(m *v1.RolloutMachine) bool {
				return m.GetMachineId() == "waiting" && m.GetState() == c.want && len(m.GetGroup()) <= 1024
			}
			if !slices.ContainsFunc(members, asWanted) {
				t.Fatalf("want the machine %s, with a short group name; got %v", c.want, members)
			}
		})
	}
}
