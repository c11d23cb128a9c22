package lifecycle

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"buf.build/go/protovalidate"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"
	"pgregory.net/rapid"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// model drives one machine through random requests and step outcomes, with a clock that may go back.
type model struct {
	machine *v1.Machine
	run     *v1.Run
	// previous is the run before the last action.
	previous *v1.Run
	now      time.Time
	runs     int
}

func (m *model) tick(t *rapid.T) time.Time {
	m.now = m.now.Add(time.Duration(rapid.IntRange(-5, 20).Draw(t, "seconds")) * time.Second)
	return m.now
}

func (m *model) start(t *rapid.T, earlier *v1.Run) {
	plans := DefaultPlans()
	plan := rapid.SampledFrom(plans).Draw(t, "plan")
	req := &v1.StartRunRequest{Type: rapid.SampledFrom(RunTypes).Draw(t, "type")}
	if earlier != nil {
		req = &v1.StartRunRequest{ResumeRunId: earlier.GetRunId()}
		plan = plans[slices.IndexFunc(plans, func(p *v1.Plan) bool { return p.GetPlanId() == earlier.GetPlanId() })]
		if CheckResume(m.machine, earlier, req) != nil {
			return
		}
	}
	refused := CheckStart(m.machine, false) != nil
	if refused != (Active(m.run) || m.machine.GetStatus().GetPhase() == v1.MachineStatus_RETIRED) {
		t.Fatalf("refused=%v for %v", refused, m.machine)
	}
	if refused {
		return
	}
	m.runs++
	start := Start{Request: req, Plan: plan, Earlier: earlier, Now: m.tick(t)}
	m.run = start.Run(fmt.Sprint("run-", m.runs), m.machine)
	if NextStep(m.run) != NextStep(earlier) || CheckReplay(m.run, req) != nil {
		t.Fatalf("%v made %v", req, m.run)
	}
}

func (m *model) actions() map[string]func(*rapid.T) {
	onStep := func(act func(*rapid.T)) func(*rapid.T) {
		return func(t *rapid.T) {
			if Active(m.run) {
				StartStep(m.run, m.tick(t))
				act(t)
			}
		}
	}
	condition := rapid.Custom(func(t *rapid.T) *v1.Condition {
		return &v1.Condition{
			Type:   rapid.SampledFrom([]string{providers.InCustomerCluster, providers.Drained}).Draw(t, "type"),
			Status: rapid.Bool().Draw(t, "status"),
		}
	})
	finish := onStep(func(t *rapid.T) {
		conditions := rapid.SliceOfN(condition, 0, 2).Draw(t, "conditions")
		FinishStep(m.run, m.machine, StepResult{Conditions: conditions}, m.tick(t))
	})
	return map[string]func(*rapid.T){
		"":           m.check,
		"start":      func(t *rapid.T) { m.start(t, nil) },
		"resume":     func(t *rapid.T) { m.start(t, m.run) },
		"start step": onStep(func(*rapid.T) {}),
		"retry":      onStep(func(*rapid.T) { RetryStep(m.run, "bad \xff\x00 text") }),
		"fail":       onStep(func(t *rapid.T) { Fail(m.run, m.machine, "bad \xff\x00 text", m.tick(t)) }),
		"finish":     finish,
		"finish all": func(t *rapid.T) {
			for Active(m.run) {
				finish(t)
			}
		},
		"cancel":    m.cancel,
		"set phase": m.setPhase,
		"probe":     m.probe,
	}
}

func (m *model) cancel(t *rapid.T) {
	if m.run == nil {
		return
	}
	wasActive := Active(m.run)
	changed, _ := Cancel(m.run, m.machine, m.tick(t))
	if changed != wasActive {
		t.Fatalf("changed=%v for %v", changed, m.run)
	}
}

func (m *model) setPhase(t *rapid.T) {
	phase := v1.MachineStatus_Phase(rapid.Int32Range(0, 8).Draw(t, "phase"))
	err := SetPhase(m.machine, phase)
	if err == nil && Active(m.run) {
		t.Fatal("the phase was set during a run")
	}
}

func (m *model) probe(t *rapid.T) {
	status := m.machine.GetStatus()
	reason := rapid.SampledFrom([]string{"OK", providers.ReasonLoginRefused}).Draw(t, "reason")
	found := []*v1.Condition{{Type: providers.BMCReachable, Reason: reason}}
	failed := Condition(status, providers.NeedsIntervention).GetReason() == "RunFailed"
	Observe(status, found, m.tick(t))
	if Observe(status, found, m.tick(t)) {
		t.Fatal("the same findings twice were news")
	}
	want := failed || needsPerson(found[0])
	if Holds(status, providers.NeedsIntervention) != want {
		t.Fatalf("NeedsIntervention should be %v in %v", want, m.machine)
	}
}

func (m *model) check(t *rapid.T) {
	run := m.run
	status := m.machine.GetStatus()
	require := func(ok bool, rule string) {
		if !ok {
			t.Fatalf("%s\nrun: %v\nmachine: %v", rule, run, status)
		}
	}
	_, err := proto.Marshal(&v1.RunEvent{Snapshot: run})
	require(err == nil, "a run can be stored")
	require(Active(run) == (status.GetPhase() == v1.MachineStatus_PROVISIONING), "PROVISIONING means an active run")
	require(Active(run) == (EffectiveState(status) == v1.MachineStatus_PROVISIONING), "an active run shows as PROVISIONING")
	require(run == nil || Active(run) == (run.GetFinishedAt() == nil), "an ended run has its time")

	last := run.GetCreatedAt().AsTime()
	for i, step := range run.GetSteps() {
		require(i <= NextStep(run) || step.GetState() == v1.StepStatus_WAITING, "steps go in order")
		for _, ts := range []*timestamppb.Timestamp{step.GetStartedAt(), step.GetFinishedAt()} {
			if ts != nil {
				require(!ts.AsTime().Before(last), "times never go back")
				last = ts.AsTime()
			}
		}
	}
	running := func(s *v1.StepStatus) bool { return s.GetState() == v1.StepStatus_RUNNING }
	require(Active(run) || !slices.ContainsFunc(run.GetSteps(), running), "no step outlives its run")

	if previous := m.previous; run != nil && previous.GetRunId() == run.GetRunId() {
		require(Active(previous) || proto.Equal(previous, run), "an ended run never changes")
		finished := NextStep(previous)
		sameStep := func(a, b *v1.StepStatus) bool { return proto.Equal(a, b) }
		require(slices.EqualFunc(previous.GetSteps()[:finished], run.GetSteps()[:finished], sameStep), "a finished step never changes")
		if Active(previous) && !Active(run) {
			checkEnd(run, status, require)
		}
	}
	m.previous = proto.CloneOf(run)
}

// checkEnd holds the rules for a run that has just ended.
func checkEnd(run *v1.Run, status *v1.MachineStatus, require func(ok bool, rule string)) {
	succeeded := run.GetPhase() == v1.Run_SUCCEEDED
	require(succeeded == (NextStep(run) == len(run.GetSteps())), "success means every step")
	require(succeeded || status.GetPhase() == v1.MachineStatus_MAINTENANCE, "failure and cancel mean MAINTENANCE")
	require(run.GetPhase() == v1.Run_CANCELED || Holds(status, providers.NeedsIntervention) != succeeded,
		"failure raises NeedsIntervention, and success clears it")

	minor := slices.Contains([]string{PowerOn, PowerOff, PowerCycle, Inspect}, run.GetType())
	staysInRMA := run.GetMachinePhaseBefore() == v1.MachineStatus_RMA && minor
	wantRMA := run.GetType() == RMA || staysInRMA
	require(!succeeded || wantRMA == (status.GetPhase() == v1.MachineStatus_RMA), "RMA gives RMA, which only real work ends")

	schedulable := Holds(status, providers.InCustomerCluster) && !Holds(status, providers.Drained)
	require(status.GetPhase() != v1.MachineStatus_IN_SERVICE || schedulable, "IN_SERVICE means schedulable")
}

func TestANodeThatWasOnlyWatchedIsStillInItsClusterAfterAnEdit(t *testing.T) {
	machine := &v1.Machine{
		Spec:   &v1.MachineSpec{TargetClusterRef: "prod"},
		Status: &v1.MachineStatus{Conditions: Membership(true, false)},
	}
	Respecify(machine, &v1.MachineSpec{}, nil)
	if cluster := ClusterOf(machine); cluster != "prod" {
		t.Errorf("it would be drained in %q", cluster)
	}
}

// A failure prints its seed, which -rapid.seed replays.
func TestTheRulesHoldInAnyHistory(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		machine := &v1.Machine{MachineId: "m", Status: &v1.MachineStatus{Phase: v1.MachineStatus_FACTORY_READY}}
		m := &model{machine: machine, now: time.Unix(1e9, 0)}
		t.Repeat(m.actions())
	})
}

func TestEffectiveStatePrecedence(t *testing.T) {
	for _, c := range []struct {
		phase, run string
		inCluster  bool
		want       string
	}{
		{"MAINTENANCE", "run-1", true, "PROVISIONING"},
		{"RMA", "", true, "RMA"},
		{"RETIRED", "", true, "RETIRED"},
		{"MAINTENANCE", "", true, "MAINTENANCE"},
		{"FACTORY_READY", "", true, "IN_SERVICE"},
		{"READY", "", true, "IN_SERVICE"},
		{"FACTORY_READY", "", false, "FACTORY_READY"},
		{"IN_SERVICE", "", false, "READY"},
		{"READY", "", false, "READY"},
	} {
		status := &v1.MachineStatus{
			Phase:       v1.MachineStatus_Phase(v1.MachineStatus_Phase_value[c.phase]),
			ActiveRunId: c.run,
			Conditions:  []*v1.Condition{{Type: providers.InCustomerCluster, Status: c.inCluster}},
		}
		if got := EffectiveState(status).String(); got != c.want {
			t.Errorf("%+v gave %s", c, got)
		}
	}
}

func TestLastTransitionMovesOnlyWithTheStatus(t *testing.T) {
	status := &v1.MachineStatus{}
	for second, c := range []struct {
		holds  bool
		reason string
		since  int64
	}{
		{true, "A", 0},
		{true, "B", 0},
		{false, "B", 2},
	} {
		observed := &v1.Condition{Type: providers.Reachable, Status: c.holds, Reason: c.reason}
		SetCondition(status, observed, time.Unix(int64(second), 0))
		got := Condition(status, providers.Reachable)
		if got.GetLastTransition().GetSeconds() != c.since || got.GetReason() != c.reason {
			t.Errorf("%+v gave %v", c, got)
		}
	}
}

func TestDefaultPlansAreValid(t *testing.T) {
	for _, plan := range DefaultPlans() {
		if err := errors.Join(protovalidate.Validate(plan), ValidatePlan(plan)); err != nil {
			t.Errorf("%s: %v", plan.GetPlanId(), err)
		}
	}
}
