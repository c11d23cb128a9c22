package api_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

func TestAKubeconfigMustStandAlone(t *testing.T) {
	e := newEnv(t)
	mark := filepath.Join(t.TempDir(), "ran")
	const token = `"token": "planted"`
	program := `"exec": {"apiVersion": "client.authentication.k8s.io/v1", "command": "touch", "args": ["` + mark + `"]}`
	for _, change := range []struct{ from, to, want string }{
		{token, program, "run a program"},
		{token, `"auth-provider": {"name": "oidc"}`, "run a program"},
		{token, `"tokenFile": "` + mark + `"`, "read a file"},
		{token, `"client-certificate": "a", "client-key": "b"`, "read a file"},
		{`"server"`, `"certificate-authority": "` + mark + `", "server"`, "read a file"},
		{`"users": [`, `"users": [{"name": "unused", "user": {"tokenFile": "t"}},`, "read a file"},
		{`https://`, `https://me:planted@`, "no login"},
		{`"cluster": "c"`, `"cluster": "other"`, "current-context"},
		{token, `"token": ["planted"]`, "not a kubeconfig"},
	} {
		text := strings.Replace(kubeconfig("planted"), change.from, change.to, 1)
		reply := e.rest(400, "POST", "/v1/clusters", fmt.Sprintf(`{"cluster_id": "c", "kubeconfig": %q}`, text))
		wantText(t, reply, "cluster.kubeconfig", change.want)
		if strings.Contains(reply, "planted") {
			t.Errorf("the error repeats a secret: %s", reply)
		}
	}
	if _, err := os.Stat(mark); err == nil {
		t.Error("the program ran")
	}

	const material = `{"cluster_id": "c", "join": {"token": "abcdef.0123456789abcdef", "api_server_endpoint": "127.0.0.1:1"%s}}`
	wantText(t, e.rest(400, "POST", "/v1/clusters", fmt.Sprintf(material, "")), "ca_cert_hashes")
	hashes := `, "ca_cert_hashes": ["sha256:` + strings.Repeat("0", 64) + `"]`
	stored := e.rest(200, "POST", "/v1/clusters", fmt.Sprintf(material, hashes))
	if strings.Contains(stored+e.rest(200, "GET", "/v1/events", ""), "0123456789abcdef") {
		t.Error("the join token can be read")
	}
}

func TestAClusterThatIsAwayIsReportedAndStopsADrain(t *testing.T) {
	e := newEnv(t)
	e.startExecutor()
	e.register(`{"machine_id": "real", "spec": {"provider": "datacenter", "target_cluster_ref": "c"}}`)
	e.rest(200, "POST", "/v1/clusters", fmt.Sprintf(`{"cluster_id": "c", "kubeconfig": %q}`, kubeconfig("t")))
	wantEqual(t, e.await("type=cluster.status_changed").GetCluster().GetReachable().GetReason(), "NoAnswer")
	e.createPlan("drain", `{"name": "drain", "max_retries": 0, "drain": {}}`)
	run := e.finish(e.start("real", "REBOOT", "drain"), v1.Run_FAILED)
	wantText(t, run.GetSteps()[0].GetMessage(), "cluster c", "connection refused")
	if c := lifecycle.Condition(e.machine("real").GetStatus(), providers.InCustomerCluster); c != nil {
		t.Errorf("it reads as %v", c)
	}
}

func TestAnRMACompletesForADeadMachine(t *testing.T) {
	e := newEnv(t)
	e.startExecutor()
	e.rest(200, "POST", "/v1/credentials", `{"credential_id": "c", "username": "u", "password": "p"}`)
	// An edge that is always in step, since the erase waits for one.
	must(e.database().Exec(e.ctx, "INSERT INTO edges VALUES ('e', 1e9, 0, '', now(), 'infinity')"))(t)
	e.register(`{"machine_id": "dead", "spec": {"provider": "datacenter", "bmc_endpoint": "127.0.0.1:1", ` +
		`"bmc_credential_ref": "c", "mac_addresses": ["020000000001"]}}`)
	e.register(`{"machine_id": "sound"}`)
	e.createPlan("return", `{"name": "drain", "drain": {}}, {"name": "rma", "rma": {"ticket": "T-1", "erase": {"all_disks": true}}}`)
	for id, done := range map[string]bool{"dead": false, "sound": true} {
		e.finish(e.start(id, "RMA", "return"), v1.Run_SUCCEEDED)
		status := e.machine(id).GetStatus()
		record := status.GetRma()
		if status.GetPhase() != v1.MachineStatus_RMA || record.GetTicket() != "T-1" ||
			record.GetErased() != done || record.GetPoweredOff() != done ||
			strings.Contains(record.GetSummary(), "NOT ERASED: BMC of dead") == done {
			t.Errorf("machine %s is %v", id, status)
		}
	}
}

func TestAMachineIsDrainedWhereItServes(t *testing.T) {
	e := newEnv(t)
	e.startExecutor()
	e.register(`{"machine_id": "m", "spec": {"target_cluster_ref": "old"}}`)
	e.finish(e.start("m", "REPAVE", ""), v1.Run_SUCCEEDED)
	e.register(`{"machine_id": "m", "spec": {"target_cluster_ref": "new"}}`)
	steps := e.finish(e.start("m", "REPAVE", ""), v1.Run_SUCCEEDED).GetSteps()
	messages := strings.Join(each(steps, (*v1.StepStatus).GetMessage), "\n")
	wantText(t, messages, "drained in cluster old", "joined cluster new", "ready in cluster new")
}
