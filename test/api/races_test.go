package api_test

import (
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// These tests make a race come out one way, by holding a row that one of its sides needs.

func (e *env) lockRows(from string) (release func()) {
	conn := e.database()
	must(conn.Exec(e.ctx, "BEGIN; SELECT FROM "+from+" FOR UPDATE"))(e)
	return func() { must(conn.Exec(e.ctx, "ROLLBACK"))(e) }
}

// awaitBlocked returns once some transactions wait for locks, or once it has turned out that one need not.
// A shared transaction gives up after 100 ms, so it does not count.
func (e *env) awaitBlocked(count int, passed func() bool) {
	e.Helper()
	const query = `SELECT count(*) FROM pg_stat_activity
		WHERE datname = current_database() AND wait_event_type = 'Lock' AND xact_start < clock_timestamp() - interval '500 ms'`
	conn := e.database()
	for blocked := 0; blocked < count && !passed(); time.Sleep(20 * time.Millisecond) {
		must(0, conn.QueryRow(e.ctx, query).Scan(&blocked))(e)
	}
}

func never() bool { return false }

func TestABatchDoesNotOverwriteTheStartOfARun(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "known", "spec": {"mac_addresses": ["020000000001"]}}`)
	letItRead := e.lockRows("machines")
	letItWrite := e.lockRows("machine_macs")
	var calls errgroup.Group
	calls.Go(func() error {
		batch := []*v1.Machine{{MachineId: "known"}, {MachineId: "new", Labels: map[string]string{"from": "the batch"}}}
		return errOf(e.machines.BatchRegisterMachines(e.ctx, &v1.BatchRegisterMachinesRequest{Machines: batch}))
	})
	e.awaitBlocked(1, never)
	e.register(`{"machine_id": "new"}`)
	letItRead()
	const query = `SELECT EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() ` +
		`AND wait_event_type = 'Lock' AND query LIKE '%FreeMacs%')`
	conn := e.database()
	for writing := false; !writing; time.Sleep(20 * time.Millisecond) {
		must(0, conn.QueryRow(e.ctx, query).Scan(&writing))(t)
	}

	var started atomic.Pointer[v1.Run]
	calls.Go(func() error {
		run, err := e.runs.StartRun(e.ctx, &v1.StartRunRequest{RequestId: "r", MachineId: "new", Type: "REPAVE"})
		started.Store(run)
		return err
	})
	e.awaitBlocked(2, func() bool { return started.Load() != nil })
	letItWrite()
	must(0, calls.Wait())(t)
	wantEqual(t, e.machine("new").GetStatus().GetActiveRunId(), started.Load().GetRunId())
}

func TestAMachineThatComesUpAsItIsPickedWaitsForTheBudget(t *testing.T) {
	e := newEnv(t)
	e.fleet(2, "1h")
	e.setPhase(200, "m-0", "MAINTENANCE")
	e.start("m-1", "REBOOT", "one")
	id := e.startRollout("")

	release := e.lockRows("machines WHERE machine_id = 'm-0'")
	var mending errgroup.Group
	mending.Go(func() error {
		request := &v1.SetMachinePhaseRequest{MachineId: "m-0", Phase: v1.MachineStatus_READY}
		return errOf(e.machines.SetMachinePhase(e.ctx, request))
	})
	e.awaitBlocked(1, never)
	e.startExecutor()
	e.awaitBlocked(2, never)
	release()
	must(0, mending.Wait())(t)
	moved := e.awaitRollout(id, func(r *v1.Rollout) bool { return r.GetRunning() > 0 || says("other runs")(r) })
	wantEqual(t, tally(moved), "RUNNING [2 0 0 0 0]")
}

func TestTwoRolloutsOverTheSameMachinesKeepTheirBudget(t *testing.T) {
	e := newEnv(t)
	e.fleet(3, "1h")
	for _, id := range []string{"m-0", "m-1", "m-2"} {
		e.handOver(id, "acme")
	}
	tenant := e.as(e.newToken("operator", "acme").GetSecret())
	release := e.lockRows("machines WHERE machine_id = 'm-0'")
	e.startExecutor()
	e.startRollout("")
	e.awaitBlocked(1, never)

	// By rack, this one begins at the other end.
	second := tenant.startRollout(`, "group_by_label": "rack"`)
	e.awaitBlocked(2, func() bool { return len(e.runsOf(second)) > 0 })
	release()
	moved := e.awaitRollout(second, func(r *v1.Rollout) bool { return r.GetRunning() > 0 || r.GetMessage() != "" })
	wantText(t, moved.GetMessage(), "blocked")
}
