package model

import (
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers/fake"
)

// wipeStep is the step of the default repave that writes the disk.
const wipeStep = "repave-os"

// replay is the model: the state that the event log implies, against which each next event is judged. The
// events of one machine are in the order of their commits.
type replay struct {
	complain func(format string, args ...any)
	// members has the machines that each rollout gave a run, at any time.
	members map[string][]string

	position int
	machines map[string]*v1.Machine
	// active has each machine's run, and drained those that have not been back in use since a drain.
	active  map[string]*v1.Run
	drained map[string]bool
	// handedOverAt and startedAt are the positions of each machine's last hand-over, and each rollout's start.
	handedOverAt, startedAt map[string]int
	budgets                 map[string]int
	// wipes has the machine of each run that reached its wipe.
	wipes map[string]string
}

func newReplay(members map[string][]string, complain func(string, ...any)) *replay {
	return &replay{
		complain: complain, members: members,
		machines: map[string]*v1.Machine{}, active: map[string]*v1.Run{}, drained: map[string]bool{},
		handedOverAt: map[string]int{}, startedAt: map[string]int{}, budgets: map[string]int{}, wipes: map[string]string{},
	}
}

func hasCondition(machine *v1.Machine, condition string) bool {
	return slices.ContainsFunc(machine.GetStatus().GetConditions(), func(c *v1.Condition) bool {
		return c.GetType() == condition && c.GetStatus()
	})
}

func isDown(machine *v1.Machine) bool {
	down := []v1.MachineStatus_Phase{v1.MachineStatus_PROVISIONING, v1.MachineStatus_MAINTENANCE, v1.MachineStatus_RMA}
	return slices.Contains(down, machine.GetStatus().GetPhase()) || hasCondition(machine, "Drained")
}

func (r *replay) see(event *v1.Event) {
	r.position++
	switch {
	case event.GetMachine() != nil:
		r.seeMachine(event.GetMachine())
	case event.GetType() == "rollout.created":
		r.startedAt[event.GetResourceId()] = r.position
		r.budgets[event.GetResourceId()] = int(event.GetRollout().GetMaxUnavailable())
	case event.GetType() == "run.created":
		r.checkRight(event.GetActor(), event.GetRun())
		r.checkBudget(event.GetRun())
		r.active[event.GetMachineId()] = event.GetRun()
	case event.GetType() == "run.step_succeeded" && event.GetRun().GetCurrentStep() == "drain":
		r.drained[event.GetMachineId()] = true
	case event.GetType() == "run.step_started" && event.GetRun().GetCurrentStep() == wipeStep:
		r.checkWipe(event.GetRun())
	case event.GetRun().GetFinishedAt() != nil:
		delete(r.active, event.GetMachineId())
	}
}

func (r *replay) seeMachine(machine *v1.Machine) {
	id := machine.GetMachineId()
	status := machine.GetStatus()
	run := r.active[id].GetRunId()
	if status.GetActiveRunId() != run || (status.GetPhase() == v1.MachineStatus_PROVISIONING) != (run != "") {
		r.complain("status: machine %s is %s with the run %q, while its active run is %q",
			id, status.GetPhase(), status.GetActiveRunId(), run)
	}
	if before := r.machines[id]; before != nil && before.GetSpec().GetCustomerId() != machine.GetSpec().GetCustomerId() {
		r.handedOverAt[id] = r.position
		r.drained[id] = false
		if run != "" {
			r.complain("right: machine %s was handed over during run %s", id, run)
		}
	}
	if status.GetPhase() == v1.MachineStatus_READY || status.GetPhase() == v1.MachineStatus_IN_SERVICE {
		r.drained[id] = false
	}
	r.machines[id] = machine
}

// checkRight requires that whoever caused a run had the right to its machine at that moment.
func (r *replay) checkRight(actor string, run *v1.Run) {
	id := run.GetMachineId()
	customer := r.machines[id].GetSpec().GetCustomerId()
	phase := r.machines[id].GetStatus().GetPhase()
	tenant, byTenant := strings.CutPrefix(actor, "token:")
	rollout := run.GetRolloutId()
	switch {
	case r.active[id] != nil:
		r.complain("status: machine %s has the runs %s and %s at once", id, r.active[id].GetRunId(), run.GetRunId())
	case phase == v1.MachineStatus_RETIRED, phase == v1.MachineStatus_RMA && (byTenant || rollout != ""):
		r.complain("right: %s started run %s on machine %s, which was %s", actor, run.GetRunId(), id, phase)
	case byTenant && tenant != customer:
		r.complain("right: %s started run %s on a machine of %q", actor, run.GetRunId(), customer)
	case rollout != "" && r.handedOverAt[id] > r.startedAt[rollout]:
		r.complain("right: %s started run %s on machine %s, which was handed over after it began", rollout, run.GetRunId(), id)
	}
}

// checkBudget counts the runs of all rollouts on this one's machines. Other runs are not counted, since one may
// start at any moment.
func (r *replay) checkBudget(run *v1.Run) {
	rollout := run.GetRolloutId()
	if rollout == "" {
		return
	}
	own, all := 1, 1
	for _, id := range r.members[rollout] {
		if other := r.active[id].GetRolloutId(); other == rollout {
			own++
			all++
		} else if other != "" && r.handedOverAt[id] < r.startedAt[rollout] {
			all++
		}
	}
	budget := r.budgets[rollout]
	takesOneDown := !isDown(r.machines[run.GetMachineId()])
	if own > budget || (all > budget && takesOneDown) {
		r.complain("budget: with run %s, %d machines of %s are down, and its budget is %d", run.GetRunId(), all, rollout, budget)
	}
}

func (r *replay) checkWipe(run *v1.Run) {
	id := run.GetMachineId()
	r.wipes[run.GetRunId()] = id
	if r.active[id].GetRunId() != run.GetRunId() {
		r.complain("right: run %s wipes machine %s, and is not its run", run.GetRunId(), id)
	}
	if !r.drained[id] {
		r.complain("undrained: run %s wipes machine %s, which has been in use since its last drain", run.GetRunId(), id)
	}
}

// checkJournal requires that each write that a machine saw is one of the wipes that were judged.
func (r *replay) checkJournal(journal []fake.Entry) {
	for _, entry := range journal {
		if entry.Step != wipeStep || !strings.HasPrefix(entry.MachineID, "w-") {
			continue
		}
		// A job's id is its run's, with the step's index and the attempt's.
		parts := strings.Split(entry.JobID, "-")
		runID := parts[0] + "-" + parts[1]
		if r.wipes[runID] != entry.MachineID {
			r.complain("right: machine %s was written by %s, which is not on record", entry.MachineID, entry.JobID)
		}
	}
}
