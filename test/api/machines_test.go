package api_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/server"
)

// Its provider is not configured, and no executor runs, so its addresses are never used.
const sampleMachine = `{
  "machine_id": "m-123",
  "labels": {"env": "prod", "role": "worker", "provider": "dc-1"},
  "spec": {"ssh_endpoint": "127.0.0.1:22", "bmc_endpoint": "127.0.0.1", ` +
	`"target_cluster_ref": "cluster-a", "mac_addresses": ["AA-BB-CC-DD-EE-FF"]},
  "status": {"phase": "READY", "conditions": [{"type": "Reachable", "status": true, "reason": "PingOK"}], "active_run_id": ""}
}`

func TestRegisterIgnoresStatusAndRepeatsAsAnUpdate(t *testing.T) {
	e := newEnv(t)
	first := e.register(sampleMachine)
	wantEqual(t, first.GetStatus(), &v1.MachineStatus{
		Phase: v1.MachineStatus_FACTORY_READY, EffectiveState: v1.MachineStatus_FACTORY_READY,
	})
	wantEqual(t, first.GetSpec().GetMacAddresses(), []string{"aa:bb:cc:dd:ee:ff"})
	wantEqual(t, e.register(sampleMachine), first)
	wantText(t, e.rest(200, "GET", "/v1/machines/m-123", ""), `"active_run_id"`, `"mac_addresses"`)

	e.rest(200, "POST", "/v1/machines/m-123:setPhase", `{"phase": "MAINTENANCE"}`)
	second := e.register(`{"machine_id": "m-123", "labels": {"env": "dev"}}`)
	wantEqual(t, second.GetLabels(), map[string]string{"env": "dev"})
	wantEqual(t, second.GetStatus().GetPhase(), v1.MachineStatus_MAINTENANCE)
	wantEqual(t, second.GetCreatedAt(), first.GetCreatedAt())

	one, other := e.register(`{}`), e.register(`{}`)
	if one.GetMachineId() == other.GetMachineId() {
		t.Error("two machines were given one id")
	}
}

func TestAMACBelongsToOneMachineThatIsNotRetired(t *testing.T) {
	e := newEnv(t)
	const a = `{"machine_id": "a", "spec": {"mac_addresses": ["52:54:00:00:00:01"]}}`
	const b = `{"machine_id": "b", "spec": {"mac_addresses": ["5254.0000.0001"]}}`
	e.register(a)
	wantText(t, e.rest(409, "POST", "/v1/machines", b), "52:54:00:00:00:01", "belongs to machine a")
	e.rest(404, "GET", "/v1/machines/b", "")

	e.rest(200, "POST", "/v1/machines/a:setPhase", `{"phase": "RETIRED"}`)
	e.register(b)
	wantText(t, e.rest(409, "POST", "/v1/machines/a:setPhase", `{"phase": "READY"}`), "belongs to machine b")
}

func TestBatchRegistrationIsAllOrNothing(t *testing.T) {
	e := newEnv(t)
	batch := func(status int, machines ...string) string {
		for i, m := range machines {
			id, last, _ := strings.Cut(m, "=")
			machines[i] = fmt.Sprintf(`{"machine_id": %q, "spec": {"mac_addresses": ["52:54:00:00:00:%s"]}}`, id, last)
		}
		return e.rest(status, "POST", "/v1/machines:batchRegister", `{"machines": [`+strings.Join(machines, ",")+`]}`)
	}
	batch(200, "a=01", "b=02")
	batch(200, "a=02", "b=01")
	wantEqual(t, e.machine("a").GetSpec().GetMacAddresses(), []string{"52:54:00:00:00:02"})

	wantText(t, batch(400, "c=03", "d=zz"), "machines[1].spec.mac_addresses[0]")
	wantText(t, batch(400, "c=03", "d=03"), "both c and d")
	wantText(t, batch(400, "c=03", "c=04"), "machines[1].machine_id")
	wantText(t, batch(409, "c=03", "d=01"), "belongs to machine b")
	e.rest(404, "GET", "/v1/machines/c", "")
}

func TestRacingRegistrationsOfOneMachineAllSucceed(t *testing.T) {
	e := newEnv(t)
	var calls errgroup.Group
	for range 20 {
		calls.Go(func() error {
			machine := parse[*v1.Machine](t, sampleMachine)
			return errOf(e.machines.RegisterMachine(e.ctx, &v1.RegisterMachineRequest{Machine: machine}))
		})
	}
	wantCode(t, calls.Wait(), codes.OK)
	events := must(e.events.ListEvents(e.ctx, &v1.ListEventsRequest{Filter: "machine_id=m-123"}))(t).GetEvents()
	wantEqual(t, len(events), 1)
}

func TestUpdateMasks(t *testing.T) {
	e := newEnv(t)
	const before = `{"machine_id": "m", "labels": {"a": "1", "b.c/d": "2"}, ` +
		`"spec": {"image": "old", "serial": "S", "root_disk": {"wwn": "w"}}}`
	for name, c := range map[string]struct{ patch, mask, want string }{
		"one field": {
			`{"spec": {"image": "new", "serial": "X"}}`,
			"spec.image",
			`{"labels": {"a": "1", "b.c/d": "2"}, "spec": {"image": "new", "serial": "S", "root_disk": {"wwn": "w"}}}`,
		},
		"clear": {
			`{}`,
			"spec.root_disk labels.b.c/d",
			`{"labels": {"a": "1"}, "spec": {"image": "old", "serial": "S"}}`,
		},
		"deep": {
			`{"labels": {"z": "9"}, "spec": {"root_disk": {"serial": "d"}}}`,
			"spec.root_disk.serial labels.z",
			`{"labels": {"a": "1", "b.c/d": "2", "z": "9"}, ` +
				`"spec": {"image": "old", "serial": "S", "root_disk": {"wwn": "w", "serial": "d"}}}`,
		},
		"no mask": {
			`{"labels": {"z": "9"}}`,
			"",
			`{"labels": {"z": "9"}, "spec": {"image": "old", "serial": "S", "root_disk": {"wwn": "w"}}}`,
		},
		"everything": {
			`{"spec": {"image": "new"}}`,
			"*",
			`{"spec": {"image": "new"}}`,
		},
		"status stays": {
			`{"status": {"phase": "RMA"}}`,
			"status.phase labels",
			`{"spec": {"image": "old", "serial": "S", "root_disk": {"wwn": "w"}}}`,
		},
	} {
		t.Run(name, func(t *testing.T) {
			e.register(before)
			patch := parse[*v1.Machine](t, c.patch)
			patch.MachineId = "m"
			mask := &fieldmaskpb.FieldMask{Paths: strings.Fields(c.mask)}
			got := must(e.machines.UpdateMachine(e.ctx, &v1.UpdateMachineRequest{Machine: patch, UpdateMask: mask}))(t)
			wantEqual(t, &v1.Machine{Labels: got.GetLabels(), Spec: got.GetSpec()}, parse[*v1.Machine](t, c.want))
			wantEqual(t, got.GetStatus().GetPhase(), v1.MachineStatus_FACTORY_READY)
		})
	}

	e.register(before)
	e.rest(200, "PATCH", "/v1/machines/m", `{"spec": {"image": "patched"}}`)
	e.rest(200, "PATCH", "/v1/machines/m?update_mask=spec.location", `{"spec": {"image": "masked-out", "location": "r1"}}`)
	wantEqual(t, e.machine("m").GetSpec(), &v1.MachineSpec{
		Image: "patched", Serial: "S", Location: "r1", RootDisk: &v1.DiskHints{Wwn: "w"},
	})
	wantText(t, e.rest(400, "PATCH", "/v1/machines/m?update_mask=spec.nope", `{}`), "update_mask", "spec.nope")
	e.rest(404, "PATCH", "/v1/machines/absent", `{"labels": {"a": "b"}}`)
}

func TestAStaleEtagIsAborted(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "m", "labels": {"v": "1"}}`)
	read := e.rest(200, "GET", "/v1/machines/m", "")
	e.rest(200, "POST", "/v1/machines/m:setPhase", `{"phase": "READY"}`) // status is not under the etag
	e.rest(200, "PATCH", "/v1/machines/m", strings.Replace(read, `"1"`, `"2"`, 1))
	wantText(t, e.rest(409, "PATCH", "/v1/machines/m", strings.Replace(read, `"1"`, `"3"`, 1)), "etag")
	wantEqual(t, e.machine("m").GetLabels()["v"], "2")
}

func TestSetPhase(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "m"}`)
	wantText(t, e.rest(400, "POST", "/v1/machines/m:setPhase", `{"phase": "IN_SERVICE"}`), "phase")
	e.rest(404, "POST", "/v1/machines/absent:setPhase", `{"phase": "READY"}`)

	run := e.start("m", "reboot", "")
	retire := &v1.SetMachinePhaseRequest{MachineId: "m", Phase: v1.MachineStatus_RETIRED}
	wantCode(t, errOf(e.machines.SetMachinePhase(e.ctx, retire)), codes.FailedPrecondition, run.GetRunId())
	e.cancel(run)
	wantEqual(t, must(e.machines.SetMachinePhase(e.ctx, retire))(t).GetStatus().GetEffectiveState(), v1.MachineStatus_RETIRED)
	request := &v1.StartRunRequest{RequestId: "r", MachineId: "m", Type: "REBOOT"}
	wantCode(t, errOf(e.runs.StartRun(e.ctx, request)), codes.FailedPrecondition, "RETIRED")
}

func TestTheReconcilerWritesAConditionOnlyWhenItChanges(t *testing.T) {
	e := newEnv(t, func(c *server.Config) { c.ProbeInterval = 100 * time.Millisecond })
	e.startExecutor()
	e.startExecutor()
	e.register(`{"machine_id": "m"}`)
	probed := e.await("machine_id=m actor=reconciler").GetMachine().GetStatus()
	describe := func(c *v1.Condition) string { return fmt.Sprint(c.GetType(), "=", c.GetStatus()) }
	wantEqual(t, each(probed.GetConditions(), describe),
		[]string{"BMCReachable=true", "Degraded=false", "NeedsIntervention=false", "Provisioned=false", "Reachable=true"})

	conn := e.database()
	probes := map[time.Time]bool{}
	for len(probes) < 5 {
		var due time.Time
		wantCode(t, conn.QueryRow(e.ctx, "SELECT due_at FROM probes, pg_sleep(0.05)").Scan(&due), codes.OK)
		probes[due] = true
	}
	events := must(e.events.ListEvents(e.ctx, &v1.ListEventsRequest{Filter: "actor=reconciler"}))(t).GetEvents()
	wantEqual(t, len(events), 1)
}
