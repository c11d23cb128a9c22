package model

import (
	"cmp"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/providers/fake"
	"github.com/metalrun/metalrun/test/harness"
)

var (
	acts = flag.Int64("model.acts", 2500, "how many things the actors of TestTheRulesHold do in all")
	seed = flag.Uint64("model.seed", 1, "seed of their choices; 0 for a random one")
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestTheRulesHold(t *testing.T) {
	harness.Patience += time.Duration(*acts) * 50 * time.Millisecond
	s := harness.New(t)
	s.Config.TenantRateLimit = 0
	s.Config.StepRetries = 0
	s.Config.ProbeInterval = 0
	first, second := s.APIServer().Ready(), s.APIServer().Ready()
	s.Executor().Ready()
	w := New(s, first.Addr, second.Addr)
	chosen := cmp.Or(*seed, rand.Uint64())

	var done atomic.Int64
	w.Drive(chosen, func() bool { return done.Add(1) <= *acts })
	problems := w.Check()
	succeeded := w.Succeeded()
	t.Logf("seed %d; calls that succeeded: %v", chosen, succeeded)
	for method, count := range succeeded {
		if count == 0 {
			t.Errorf("no call of %s succeeded, so the test proves nothing of it", method)
		}
	}
	// Each kind of problem is shown once.
	kindOf := func(problem string) string { return strings.Map(dropDigits, problem[:min(len(problem), 20)]) }
	slices.SortStableFunc(problems, func(a, b string) int { return strings.Compare(kindOf(a), kindOf(b)) })
	for _, problem := range slices.CompactFunc(problems, func(a, b string) bool { return kindOf(a) == kindOf(b) }) {
		t.Errorf("%.600s", problem)
	}
}

func dropDigits(r rune) rune {
	if r >= '0' && r <= '9' {
		return -1
	}
	return r
}

func TestTheModelCatchesEachBrokenRule(t *testing.T) {
	machine := func(id, customer string, phase v1.MachineStatus_Phase, run string) *v1.Event {
		return &v1.Event{Snapshot: &v1.Event_Machine{Machine: &v1.Machine{
			MachineId: id, Spec: &v1.MachineSpec{CustomerId: customer}, Status: &v1.MachineStatus{Phase: phase, ActiveRunId: run},
		}}}
	}
	run := func(eventType, actor string, run *v1.Run) *v1.Event {
		return &v1.Event{Type: eventType, Actor: actor, MachineId: run.GetMachineId(), Snapshot: &v1.Event_Run{Run: run}}
	}
	const ready = v1.MachineStatus_READY
	var (
		rollout = &v1.Event{Type: "rollout.created", ResourceId: "r", Snapshot: &v1.Event_Rollout{Rollout: &v1.Rollout{MaxUnavailable: 1}}}
		first   = run("run.created", "r", &v1.Run{RunId: "run-1", MachineId: "w-1", RolloutId: "r"})
		second  = run("run.created", "r", &v1.Run{RunId: "run-2", MachineId: "w-2", RolloutId: "r"})
		drain   = run("run.step_succeeded", "", &v1.Run{RunId: "run-1", MachineId: "w-1", CurrentStep: "drain"})
		wipe    = run("run.step_started", "", &v1.Run{RunId: "run-1", MachineId: "w-1", CurrentStep: wipeStep})
		end     = run("run.succeeded", "", &v1.Run{RunId: "run-1", MachineId: "w-1", FinishedAt: timestamppb.Now()})
	)
	for want, events := range map[string][]*v1.Event{
		"":                  {rollout, first, drain, wipe, end, second},
		"budget":            {rollout, first, drain, wipe, second},
		"undrained":         {rollout, first, wipe},
		"handed over":       {rollout, machine("w-1", "bravo", ready, ""), first, drain, wipe},
		"status":            {rollout, first, drain, wipe, machine("w-1", "alpha", ready, "")},
		"not on record":     {rollout, first, drain},
		`machine of "alpha`: {run("run.created", "token:bravo", &v1.Run{RunId: "run-1", MachineId: "w-1"}), drain, wipe},
	} {
		var found string
		complain := func(format string, args ...any) { found += fmt.Sprintf(format, args...) }
		r := newReplay(map[string][]string{"r": {"w-1", "w-2"}}, complain)
		registered := []*v1.Event{machine("w-1", "alpha", ready, ""), machine("w-2", "alpha", ready, "")}
		for _, event := range append(registered, events...) {
			r.see(event)
		}
		r.checkJournal([]fake.Entry{{MachineID: "w-1", Step: wipeStep, JobID: "run-1-2-0"}})
		if !strings.Contains(found, want) || (want == "") != (found == "") {
			t.Errorf("want %q, got %q", want, found)
		}
	}
}
