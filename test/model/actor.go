package model

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// actor makes one caller's calls, one after another. It heeds no refusal: the record says what happened.
type actor struct {
	World *World
	*caller
	random *rand.Rand
	ctx    context.Context
}

func pick[T any](a *actor, choices ...T) (chosen T) {
	if len(choices) == 0 {
		return chosen
	}
	return choices[a.random.IntN(len(choices))]
}

// machine picks from the whole fleet, so a tenant also tries the machines of others.
func (a *actor) machine() string { return fmt.Sprint("w-", a.random.IntN(fleetSize)) }

func (a *actor) name() string { return fmt.Sprint(a.secret, "-", a.World.ids.Add(1)) }

func (a *actor) act() {
	var cancel context.CancelFunc
	a.ctx, cancel = context.WithTimeout(a.World.Ctx, 20*time.Second)
	defer cancel()
	acts := []func(){
		a.startRun, a.startRun, a.startRun, a.cancelRun, a.resume, a.resumeAfterReturn, a.setPhase, a.setPhase,
		a.startRollout, a.steerRollout, a.borrowRolloutID, a.writeLabel, a.breakOrMend, a.writeProfile, a.writePlan, a.readAll,
	}
	if a.customer == "" {
		acts = append(acts, a.handOver, a.handOver, a.registerFleet, a.registerTwice, a.writeImage, a.mend)
	} else {
		acts = append(acts, a.chooseCluster)
	}
	pick(a, acts...)()
}

func (a *actor) startRun() {
	runType := pick(a, "REPAVE", "REPAVE", "REPAVE", "REBOOT", "REBOOT", "RMA")
	request := &v1.StartRunRequest{MachineId: a.machine(), RequestId: a.name(), Type: runType, Ticket: a.secret}
	_, _ = a.Runs.StartRun(a.ctx, request)
}

// someRun picks from what the staff see, so a tenant also tries the runs of others.
func (a *actor) someRun(filter string) *v1.Run {
	found, _ := a.World.staff.Runs.ListRuns(a.ctx, &v1.ListRunsRequest{Filter: "machine_id=w-* AND " + filter, PageSize: 5})
	return pick(a, found.GetRuns()...)
}

func (a *actor) cancelRun() {
	_, _ = a.Runs.CancelRun(a.ctx, &v1.CancelRunRequest{RunId: a.someRun("phase=RUNNING").GetRunId()})
}

func (a *actor) resumeRun(run *v1.Run) {
	request := &v1.StartRunRequest{MachineId: run.GetMachineId(), RequestId: a.name(), ResumeRunId: run.GetRunId()}
	_, _ = a.Runs.StartRun(a.ctx, request)
}

const unfinishedWork = "(phase=FAILED OR phase=CANCELED)"

func (a *actor) resume() { a.resumeRun(a.someRun(unfinishedWork)) }

// resumeAfterReturn resumes a run whose machine has been back in use.
func (a *actor) resumeAfterReturn() {
	run := a.someRun(unfinishedWork)
	a.putIn(run.GetMachineId(), v1.MachineStatus_READY)
	a.putIn(run.GetMachineId(), v1.MachineStatus_MAINTENANCE)
	a.resumeRun(run)
}

func (a *actor) putIn(id string, phase v1.MachineStatus_Phase) {
	_, _ = a.Machines.SetMachinePhase(a.ctx, &v1.SetMachinePhaseRequest{MachineId: id, Phase: phase})
}

func (a *actor) setPhase() {
	ready := v1.MachineStatus_READY
	machine := a.machine()
	phase := pick(a, ready, ready, ready, ready, ready, ready, v1.MachineStatus_MAINTENANCE, v1.MachineStatus_RETIRED)
	a.putIn(machine, phase)
}

func (a *actor) unfinishedRollouts() []*v1.Rollout {
	found, _ := a.Rollouts.ListRollouts(a.ctx, &v1.ListRolloutsRequest{Filter: "NOT finished_at:*"})
	return found.GetRollouts()
}

func (a *actor) startRollout() {
	if len(a.unfinishedRollouts()) >= 6 {
		return
	}
	filter := pick(a, "labels.fleet=w", "labels.rack=r0", "labels.rack=r1")
	if a.customer == "" {
		filter += " AND customer_id=" + pick(a, a.World.tenants...).customer
	}
	_, _ = a.Rollouts.StartRollout(a.ctx, &v1.StartRolloutRequest{
		RequestId:      a.name(),
		Filter:         filter,
		Type:           pick(a, "REPAVE", "REBOOT"),
		Image:          pick(a, "", "image-1"),
		GroupByLabel:   pick(a, "", "rack"),
		MaxUnavailable: pick[int32](a, 1, 2, 4, 6),
		MaxFailures:    pick[int32](a, 1, fleetSize, fleetSize),
	})
}

func (a *actor) steerRollout() {
	id := pick(a, a.unfinishedRollouts()...).GetRolloutId()
	switch a.random.IntN(8) {
	case 0:
		_, _ = a.Rollouts.CancelRollout(a.ctx, &v1.CancelRolloutRequest{RolloutId: id, CancelRuns: pick(a, true, false)})
	case 1, 2:
		_, _ = a.Rollouts.PauseRollout(a.ctx, &v1.PauseRolloutRequest{RolloutId: id})
	default:
		_, _ = a.Rollouts.ResumeRollout(a.ctx, &v1.ResumeRolloutRequest{RolloutId: id})
	}
}

// borrowRolloutID uses a rollout's id as the request_id of a run on a machine that waits its turn.
func (a *actor) borrowRolloutID() {
	id := pick(a, a.unfinishedRollouts()...).GetRolloutId()
	waiting, _ := a.Rollouts.ListRolloutMachines(a.ctx, &v1.ListRolloutMachinesRequest{RolloutId: id, Filter: "state=WAITING"})
	machine := pick(a, waiting.GetMachines()...).GetMachineId()
	_, _ = a.Runs.StartRun(a.ctx, &v1.StartRunRequest{MachineId: machine, RequestId: id, Type: "REBOOT"})
}

func (a *actor) update(machine *v1.Machine, paths ...string) {
	mask := &fieldmaskpb.FieldMask{Paths: paths}
	_, _ = a.Machines.UpdateMachine(a.ctx, &v1.UpdateMachineRequest{Machine: machine, UpdateMask: mask})
}

func (a *actor) writeLabel() {
	key := pick(a, "note", "team", a.secret)
	a.update(&v1.Machine{MachineId: a.machine(), Labels: map[string]string{key: a.name()}}, "labels."+key)
}

func (a *actor) breakOrMend() {
	machine := &v1.Machine{MachineId: a.machine()}
	if step := pick(a, "", "", "", "set-netboot", "repave-os"); step != "" {
		machine.Labels = map[string]string{"fake/fail-step": step}
	}
	a.update(machine, "labels.fake/fail-step")
}

func (a *actor) chooseCluster() {
	cluster := pick(a, a.cluster(), a.cluster(), pick(a, a.World.tenants...).cluster())
	a.update(&v1.Machine{MachineId: a.machine(), Spec: &v1.MachineSpec{TargetClusterRef: cluster}}, "spec.target_cluster_ref")
}

func (a *actor) writeProfile() {
	machine := a.machine()
	id := a.secret + "-" + machine
	profile := &v1.BootProfile{ProfileId: id, MachineId: machine, UserData: "#!" + a.secret}
	_, _ = a.Profiles.PutBootProfile(a.ctx, &v1.PutBootProfileRequest{Profile: profile})
	if pick(a, true, true, false) {
		_, _ = a.Profiles.DeleteBootProfile(a.ctx, &v1.DeleteBootProfileRequest{ProfileId: id, Force: true})
	}
}

// writePlan makes a plan, and races its use against its deletion.
func (a *actor) writePlan() {
	id := a.name()
	step := &v1.Step{Name: a.secret, Kind: &v1.Step_Ssh{Ssh: &v1.SshCommand{Command: "echo " + a.secret}}}
	_, _ = a.Plans.CreatePlan(a.ctx, &v1.CreatePlanRequest{Plan: &v1.Plan{PlanId: id, Steps: []*v1.Step{step}}})
	var deleting sync.WaitGroup
	defer deleting.Wait()
	deleting.Go(func() { _, _ = a.Plans.DeletePlan(a.ctx, &v1.DeletePlanRequest{PlanId: id}) })
	if pick(a, true, true, true, false) {
		_, _ = a.Runs.StartRun(a.ctx, &v1.StartRunRequest{MachineId: a.machine(), RequestId: id, Type: "UPGRADE", PlanId: id})
	} else {
		request := &v1.StartRolloutRequest{RequestId: id, Filter: "machine_id=" + a.machine(), Type: "UPGRADE", PlanId: id}
		_, _ = a.Rollouts.StartRollout(a.ctx, request)
	}
}

// writeImage adds and deletes one, which rollouts may be naming.
func (a *actor) writeImage() {
	image := &v1.Image{ImageId: pick(a, "image-1", "image-2"), Url: "/files/image", Sha256: strings.Repeat("0", 64)}
	_, _ = a.Images.PutImage(a.ctx, &v1.PutImageRequest{Image: image})
	_, _ = a.Images.DeleteImage(a.ctx, &v1.DeleteImageRequest{ImageId: image.GetImageId()})
}

func (a *actor) readAll() {
	const page = 50
	_, _ = a.Machines.ListMachines(a.ctx, &v1.ListMachinesRequest{PageSize: page})
	_, _ = a.Runs.ListRuns(a.ctx, &v1.ListRunsRequest{PageSize: page})
	_, _ = a.Plans.ListPlans(a.ctx, &v1.ListPlansRequest{PageSize: page})
	_, _ = a.Profiles.ListBootProfiles(a.ctx, &v1.ListBootProfilesRequest{})
	_, _ = a.Clusters.ListClusters(a.ctx, &v1.ListClustersRequest{})
	_, _ = a.Events.ListEvents(a.ctx, &v1.ListEventsRequest{PageSize: page, Filter: "machine_id=" + a.machine()})
	_, _ = a.Runs.GetRun(a.ctx, &v1.GetRunRequest{RunId: a.someRun("run_id:*").GetRunId()})
}

func (a *actor) handOver() {
	first, second := a.World.tenants[0].customer, a.World.tenants[1].customer
	customer := pick(a, "", first, first, second, second)
	a.update(&v1.Machine{MachineId: a.machine(), Spec: &v1.MachineSpec{CustomerId: customer}}, "spec.customer_id")
}

// registerFleet writes a rack back as it was read, with one label changed.
func (a *actor) registerFleet() {
	found, _ := a.Machines.ListMachines(a.ctx, &v1.ListMachinesRequest{Filter: "labels.rack=" + pick(a, "r0", "r1", "r2")})
	for _, machine := range found.GetMachines() {
		machine.Labels["audit"] = a.name()
	}
	_, _ = a.Machines.BatchRegisterMachines(a.ctx, &v1.BatchRegisterMachinesRequest{Machines: found.GetMachines()})
}

// registerTwice sends two batches of the same new machines at once, and starts a run on one as soon as it can.
// Both also have one known machine, so that the second waits for the first.
func (a *actor) registerTwice() {
	const size, mostBatches = 150, 40
	serial := a.World.batches.Add(1)
	if serial > mostBatches {
		return
	}
	var batches sync.WaitGroup
	defer batches.Wait()
	for sender := range 2 {
		labels := map[string]string{"sender": fmt.Sprint(serial, sender), "fake/step-delay": "20ms"}
		request := &v1.BatchRegisterMachinesRequest{Machines: []*v1.Machine{{MachineId: "w-known", Labels: labels}}}
		for i := range size {
			machine := &v1.Machine{MachineId: fmt.Sprint("w-new-", serial, "-", i), Labels: labels}
			request.Machines = append(request.Machines, machine)
		}
		batches.Go(func() { _, _ = a.Machines.BatchRegisterMachines(a.ctx, request) })
	}
	request := &v1.StartRunRequest{MachineId: fmt.Sprint("w-new-", serial, "-0"), RequestId: a.name(), Type: "REPAVE"}
	for range 200 {
		if _, err := a.Runs.StartRun(a.ctx, request); status.Code(err) != codes.NotFound {
			return
		}
	}
}

// mend brings one machine back into service.
func (a *actor) mend() { a.mendMachine(a.machine()) }

func (a *actor) mendMachine(id string) {
	a.update(&v1.Machine{MachineId: id}, "labels.fake/fail-step")
	a.putIn(id, v1.MachineStatus_READY)
	machine, _ := a.Machines.GetMachine(a.ctx, &v1.GetMachineRequest{MachineId: id})
	if hasCondition(machine, "Drained") {
		_, _ = a.Runs.StartRun(a.ctx, &v1.StartRunRequest{MachineId: id, RequestId: a.name(), Type: "REBOOT"})
	}
}
