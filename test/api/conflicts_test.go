package api_test

import (
	"fmt"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/identity"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

func (e *env) markedAsConflicts() []string {
	e.Helper()
	found := must(e.machines.ListMachines(e.ctx, &v1.ListMachinesRequest{Filter: "conditions.IdentityConflict=true"}))(e)
	return each(found.GetMachines(), (*v1.Machine).GetMachineId)
}

// The database and the check of a file must agree on each pair.
func TestWhichMachinesAreTheSame(t *testing.T) {
	e := newEnv(t)
	const jump, otherJump = `, "ssh_jump_hosts": [{"endpoint": "j1"}]`, `, "ssh_jump_hosts": [{"endpoint": "j2"}]`
	for name, c := range map[string]struct {
		a, b string
		same bool
	}{
		"a BMC over two protocols": {`"bmc_endpoint": "BMC.example."`, `"bmc_endpoint": "ipmi://bmc.example:623"`, true},
		"a BMC in two spellings": {
			`"bmc_endpoint": "2001:db8::1"`,
			`"bmc_endpoint": "https://[2001:DB8:0::1]:443/redfish/v1/?tls=insecure"`,
			true,
		},
		"a BMC and one of its own": {`"bmc_endpoint": "b"`, `"bmc_endpoint": "b/redfish/v1/Systems/1"`, true},
		"one system": {
			`"bmc_endpoint": "b/redfish/v1/Systems/1/"`,
			`"bmc_endpoint": "redfish://b/redfish/v1/systems/1"`,
			true,
		},
		"two systems":                {`"bmc_endpoint": "b/redfish/v1/Systems/1"`, `"bmc_endpoint": "b/redfish/v1/Systems/2"`, false},
		"a NUL in a path":            {`"bmc_endpoint": "b/x%00"`, `"bmc_endpoint": "b/x%00"`, true},
		"two forwarded ports":        {`"bmc_endpoint": "b:8001"`, `"bmc_endpoint": "b:8002"`, false},
		"an SSH host":                {`"ssh_endpoint": "Host:022"`, `"ssh_endpoint": "host"`, true},
		"an SSH host and an address": {`"ssh_endpoint": "::ffff:192.0.2.1"`, `"ip": "192.0.2.1"`, true},
		"behind one jump host":       {`"ssh_endpoint": "h"` + jump, `"ssh_endpoint": "h"` + jump, true},
		"behind two jump hosts": {
			`"ssh_endpoint": "h", "ip": "192.0.2.1"` + jump,
			`"ssh_endpoint": "h", "ip": "192.0.2.1"` + otherJump,
			false,
		},
		"a serial":                {`"serial": "sn1 "`, `"serial": "SN1", "bmc_endpoint": "b"`, true},
		"the serial of a chassis": {`"serial": "SN1", "bmc_endpoint": "b1"`, `"serial": "SN1", "bmc_endpoint": "b2"`, false},
		"a host name and an id":   {`"hostname": "B"`, ``, true},
		"a name in two clusters": {
			`"hostname": "n", "target_cluster_ref": "x"`,
			`"hostname": "n", "target_cluster_ref": "y"`,
			false,
		},
		"a name of two customers": {
			`"hostname": "n", "customer_id": "x"`,
			`"hostname": "n", "customer_id": "y"`,
			false,
		},
		"a name in the site's": {
			`"hostname": "n", "customer_id": "x", "target_cluster_ref": "c"`,
			`"hostname": "n", "target_cluster_ref": "c"`,
			true,
		},
		"a server with and sans zone": {`"provider_id": "fr-par-2/ID"`, `"provider_id": "id"`, true},
	} {
		e.register(`{"machine_id": "a"}`)
		e.register(`{"machine_id": "b"}`)
		wantEqual(t, e.markedAsConflicts(), nil)
		a := e.register(`{"machine_id": "a", "spec": {` + c.a + `}}`)
		b := e.register(`{"machine_id": "b", "spec": {` + c.b + `}}`)
		var file identity.Set
		file.Add(a)
		marked := e.markedAsConflicts()
		inFile := file.Add(b)
		if (len(marked) == 2) != c.same || len(marked) == 1 || (len(inFile) > 0) != c.same {
			t.Errorf("%s: %v are marked, and a file has the conflicts %v", name, marked, inFile)
		}
	}
}

func TestOnlyTheRunsThatActThroughAConflictAreRefused(t *testing.T) {
	e := newEnv(t)
	plans := map[string]string{
		"ssh":     `"ssh": {"command": "true"}`,
		"drain":   `"drain": {"cluster_ref": "c"}`,
		"reboot":  `"reboot": {}`,
		"in-band": `"reboot": {"mode": "in-band"}`,
		"repave":  `"repave": {}`,
		"rma":     `"rma": {}`,
	}
	for id, step := range plans {
		e.createPlan(id, `{"name": "s", `+step+`}`)
	}
	for spec, refused := range map[string]string{
		`"bmc_endpoint": "b"`: "reboot repave rma",
		`"ssh_endpoint": "h"`: "ssh reboot in-band",
		`"ip": "192.0.2.1"`:   "repave",
		`"serial": "s"`:       "repave",
		`"hostname": "n"`:     "drain repave",
	} {
		e.register(`{"machine_id": "a", "spec": {` + spec + `}}`)
		reply := e.register(`{"machine_id": "b", "spec": {` + spec + `}}`)
		wantText(t, lifecycle.Condition(reply.GetStatus(), providers.IdentityConflict).GetMessage(), "also that of machine a")
		for id := range plans {
			request := &v1.StartRunRequest{RequestId: "r", MachineId: "a", Type: "REBOOT", PlanId: id, ValidateOnly: true}
			_, err := e.runs.StartRun(e.ctx, request)
			if strings.Contains(fmt.Sprint(err), "also that of machine b") != strings.Contains(refused, id) {
				t.Errorf("with the same %s, plan %s gives %v", spec, id, err)
			}
		}
	}
	rollout := `{"request_id": "r", "filter": "machine_id=*", "type": "REBOOT", "plan_id": "` + e.planForAll() + `"}`
	wantText(t, e.rest(400, "POST", "/v1/rollouts", rollout), "also that of")
	e.setPhase(200, "b", "RETIRED")
	wantEqual(t, e.markedAsConflicts(), nil)
	e.start("a", "REPAVE", "")
}

func (e *env) planForAll() string {
	e.createPlan("all", `{"name": "os", "repave": {}}, {"name": "up", "reboot": {}}`)
	return "all"
}

func TestAConflictNamesNoMachineOfAnotherCustomer(t *testing.T) {
	s := newTenancy(t)
	s.rest(200, "PATCH", "/v1/machines/alpha-1", `{"spec": {"bmc_endpoint": "b"}}`)
	s.rest(200, "PATCH", "/v1/machines/bravo-1", `{"spec": {"bmc_endpoint": "b"}}`)
	seen := s.alpha.rest(200, "GET", "/v1/machines", "") + s.alpha.rest(200, "GET", "/v1/events", "") +
		s.alpha.rest(400, "POST", "/v1/runs", `{"request_id": "x", "type": "REBOOT", "machine_id": "alpha-1"}`) +
		s.alpha.rest(400, "POST", "/v1/machines/alpha-1:console", "{}")
	if strings.Contains(seen, "bravo") || strings.Count(seen, "that of another machine") != 4 {
		t.Error(seen)
	}
	wantText(t, s.rest(200, "POST", "/v1/site:diagnose", "{}"), "bmc_endpoint is also that of machine bravo-1")
}

func TestTwinsThatArriveAtOnceAreBothMarked(t *testing.T) {
	e := newEnv(t)
	other := e.replica()
	var calls errgroup.Group
	for i := range 60 {
		calls.Go(func() error {
			machine := &v1.Machine{MachineId: fmt.Sprint("m-", i), Spec: &v1.MachineSpec{BmcEndpoint: fmt.Sprint("bmc-", i/2)}}
			replica := []*env{e, other}[i%2]
			return errOf(replica.machines.RegisterMachine(e.ctx, &v1.RegisterMachineRequest{Machine: machine}))
		})
	}
	must(0, calls.Wait())(t)
	wantEqual(t, len(e.markedAsConflicts()), 60)
}

// Format 1 has no identities, and does not say who wrote a label.
func TestOlderMachinesAreMarkedAtTheNextStart(t *testing.T) {
	e := newEnv(t)
	tenant := e.as(e.newToken("operator", "acme").GetSecret())
	e.register(`{"machine_id": "a", "labels": {"rack": "r1"}, "spec": {"customer_id": "acme", "bmc_endpoint": "b"}}`)
	database := e.database()
	must(database.Exec(e.ctx, "DELETE FROM machine_identities"))(t)
	e.register(`{"machine_id": "b", "spec": {"bmc_endpoint": "b"}}`)
	reply := tenant.rest(200, "PATCH", "/v1/machines/a?update_mask=labels.team", `{"labels": {"team": "db"}}`)
	old := parse[*v1.Machine](t, reply)
	old.Status.TenantLabels = nil
	must(database.Exec(e.ctx, "UPDATE machines SET record = $1 WHERE machine_id = 'a'", must(proto.Marshal(old))(t)))(t)
	e.await("type=machine.updated")
	wantEqual(t, e.markedAsConflicts(), nil)

	wantEqual(t, e.replica().markedAsConflicts(), []string{"a", "b"})
	wantEqual(t, e.handOver("a", "next").GetLabels(), map[string]string{"rack": "r1"})
}
