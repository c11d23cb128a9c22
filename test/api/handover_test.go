package api_test

import (
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

func (e *env) handOver(machineID, customer string) *v1.Machine {
	e.Helper()
	return parse[*v1.Machine](e, e.rest(200, "PATCH", "/v1/machines/"+machineID, `{"spec": {"customer_id": "`+customer+`"}}`))
}

func (e *env) setPhase(wantStatus int, machineID, phase string) string {
	e.Helper()
	return e.rest(wantStatus, "POST", "/v1/machines/"+machineID+":setPhase", `{"phase": "`+phase+`"}`)
}

func TestAHandOverIsACleanBreak(t *testing.T) {
	s := newTenancy(t)
	s.rest(200, "PATCH", "/v1/machines/bravo-1", `{"labels": {"rack": "r1", "row": "a", "role": "bravo-worker", "kept": "bravos"}}`)
	s.bravo.rest(200, "PATCH", "/v1/machines/bravo-1?update_mask=labels.rack,labels.row,labels.payroll,spec.target_cluster_ref",
		`{"labels": {"rack": "payroll", "payroll": "yes"}, "spec": {"target_cluster_ref": "bravo-cluster"}}`)
	s.bravo.finish(s.bravo.start("bravo-1", "REPAVE", ""), v1.Run_SUCCEEDED)
	must(s.database().Exec(s.ctx, "INSERT INTO pins (peer, identity) VALUES ('ssh:bravo-1', 'their key')"))(t)

	machine := s.handOver("bravo-1", "alpha")
	wantEqual(t, machine.GetLabels(), map[string]string{"rack": "r1", "row": "a", "kept": "bravos"})
	wantEqual(t, machine.GetStatus().GetEffectiveState(), v1.MachineStatus_READY)
	seen := s.alpha.readAll() + s.rest(200, "GET", "/v1/pins", "")
	if strings.Contains(seen, "payroll") || strings.Contains(seen, "bravo-cluster") || strings.Contains(seen, "their key") {
		t.Errorf("something of the old customer's stays:\n%s", seen)
	}
	wantText(t, s.await("type=machine.handed_over").GetMessage(), "still a node of cluster bravo-cluster", "not been erased")
	joined := s.alpha.finish(s.alpha.start("bravo-1", "REPAVE", ""), v1.Run_SUCCEEDED).GetSteps()[4]
	wantText(t, joined.GetMessage(), "has no cluster")

	// A file that still names the old cluster cannot put it back.
	const oldCluster = `{"spec": {"target_cluster_ref": "bravo-cluster"}}`
	wantText(t, s.rest(400, "PATCH", "/v1/machines/bravo-1", oldCluster), "has been handed to alpha")
}

func TestNoMachineJoinsTheClusterOfAnotherCustomer(t *testing.T) {
	s := newTenancy(t)
	s.rest(200, "PATCH", "/v1/machines/alpha-1", `{"spec": {"target_cluster_ref": "bravo-cluster"}}`)
	refusal := s.rest(400, "POST", "/v1/runs", `{"request_id": "x", "type": "REPAVE", "machine_id": "alpha-1"}`)
	wantText(t, refusal, "another customer's")
	s.rest(200, "PATCH", "/v1/machines/spare", `{"spec": {"target_cluster_ref": "bravo-cluster"}}`)
	wantEqual(t, s.handOver("spare", "alpha").GetSpec().GetTargetClusterRef(), "")
}

func TestAHandOverRestoresTheSitesRootDisk(t *testing.T) {
	s := newTenancy(t)
	s.rest(200, "PATCH", "/v1/machines/bravo-1", `{"spec": {"root_disk": {"serial": "boot"}}}`)
	s.bravo.rest(200, "PATCH", "/v1/machines/bravo-1", `{"spec": {"image": "theirs", "root_disk": {"serial": "data"}}}`)
	s.rest(200, "PATCH", "/v1/machines/bravo-1", `{"spec": {"image": "ours"}}`)
	spec := s.handOver("bravo-1", "alpha").GetSpec()
	wantEqual(t, spec.GetImage()+" "+spec.GetRootDisk().GetSerial(), "ours boot")
}

func TestTheAdminIsToldOfDisksThatWereNotErased(t *testing.T) {
	s := newTenancy(t)
	s.createPlan("erase", `{"name": "erase", "erase": {"all_disks": true}}`)
	notErased := func(machine *v1.Machine) bool { return lifecycle.Holds(machine.GetStatus(), providers.NotErased) }

	wantEqual(t, notErased(s.handOver("spare", "alpha")), false)
	wantEqual(t, notErased(s.handOver("bravo-1", "")), true)
	wantText(t, s.rest(200, "POST", "/v1/site:diagnose", "{}"), "machine bravo-1", "not been erased")
	s.finish(s.start("bravo-1", "REPAVE", ""), v1.Run_SUCCEEDED)
	wantEqual(t, notErased(s.handOver("bravo-1", "alpha")), true)

	s.finish(s.start("bravo-1", "RMA", "erase"), v1.Run_SUCCEEDED)
	wantEqual(t, notErased(s.handOver("bravo-1", "bravo")), false)
	s.finish(s.start("bravo-1", "REPAVE", "erase"), v1.Run_SUCCEEDED)
	s.finish(s.start("bravo-1", "REPAVE", ""), v1.Run_SUCCEEDED)
	wantEqual(t, notErased(s.handOver("bravo-1", "alpha")), true)
}

func TestARolloutSkipsWhatHasChangedSinceItBegan(t *testing.T) {
	e := newEnv(t)
	e.fleet(5, "0s")
	for _, id := range []string{"m-0", "m-1", "m-2", "m-3", "m-4"} {
		e.handOver(id, "acme")
	}
	id := e.startRollout(`, "max_unavailable": 2`)
	e.rest(200, "POST", "/v1/rollouts/"+id+":pause", "{}")
	e.startExecutor()
	e.handOver("m-0", "next")
	e.setPhase(200, "m-0", "MAINTENANCE")
	e.handOver("m-1", "next")
	e.handOver("m-1", "acme")
	e.finish(e.start("m-2", "RMA", ""), v1.Run_SUCCEEDED)

	e.rest(200, "POST", "/v1/rollouts/"+id+":resume", "{}")
	wantEqual(t, tally(e.awaitRollout(id, nil)), "SUCCEEDED [0 0 2 0 3]")
	wantText(t, e.rest(200, "GET", "/v1/rollouts/"+id+"/machines", ""), "handed over", "its phase is RMA")
}

func TestATenantCannotBringAMachineBack(t *testing.T) {
	s := newTenancy(t)
	s.finish(s.start("alpha-1", "RMA", ""), v1.Run_SUCCEEDED)
	s.alpha.setPhase(403, "alpha-1", "READY")
	refusal := s.alpha.rest(403, "POST", "/v1/runs", `{"request_id": "x", "type": "REBOOT", "machine_id": "alpha-1"}`)
	wantText(t, refusal, "in RMA")
	s.rest(200, "PATCH", "/v1/machines/alpha-1", `{"labels": {"fake/step-delay": "1h"}}`)
	staffs := s.start("alpha-1", "RMA", "")
	s.alpha.rest(403, "POST", "/v1/runs/"+staffs.GetRunId()+":cancel", "{}")

	s.setPhase(200, "bravo-1", "RETIRED")
	s.bravo.setPhase(403, "bravo-1", "READY")
}
