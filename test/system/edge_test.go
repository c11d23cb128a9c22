package system_test

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/test/harness"
)

const scriptOf = "/boot/v1/bootscript?mac="

func wantPage(s *harness.Site, edge *harness.Server, path string, wantCode int, parts ...string) {
	s.Helper()
	code, body := edge.Get(path)
	harness.Contains(s, body, parts...)
	if code != wantCode {
		s.Fatalf("%s gave %d %s", path, code, body)
	}
}

func awaitPage(s *harness.Site, edge *harness.Server, path, part string) {
	s.Helper()
	s.Until(path+" has "+part, func() bool {
		_, body := edge.Get(path)
		return strings.Contains(body, part)
	})
}

func addWorker(s *harness.Site, id, mac string) {
	s.Register(`{"machine_id": %q, "labels": {"role": "worker"}, "spec": {"mac_addresses": [%q]}}`, id, mac)
}

var workers = &v1.BootProfile{
	ProfileId: "workers",
	Role:      "worker",
	KernelUri: "/files/k",
	Cmdline:   "id={{.MachineID}}",
	UserData:  "#cloud-config\nhostname: {{.Hostname}}\n",
}

func TestTheEdgeFollowsChanges(t *testing.T) {
	s := newSite(t)
	api := s.APIServer().Ready()
	s.Profile(workers)
	api.Crash()
	edge := s.Edge(s.EdgeConfig())
	awaitPage(s, edge, "/health", "ok")
	wantPage(s, edge, "/readiness", 503)
	wantPage(s, edge, scriptOf+"02:00:00:00:00:01", 503)
	api.Relaunch().Ready()
	edge.Ready()

	wantPage(s, edge, scriptOf+"02:00:00:00:00:01", 200, "booting the local disk")
	s.Until("the MAC is listed", func() bool {
		unknown := harness.Must(s.Edges.ListUnknownMacs(s.Ctx, &v1.ListUnknownMacsRequest{Filter: "ip=127.0.0.1"}))(t)
		return len(unknown.GetUnknownMacs()) == 1
	})
	addWorker(s, "m", "02:00:00:00:00:01")
	awaitPage(s, edge, scriptOf+"01-02-00-00-00-00-01", "id=m")
	wantPage(s, edge, "/cloud-init/m/user-data", 200, "hostname: m")
	harness.Contains(t, s.AwaitEvent("type=boot.fetched machine_id=m").GetMessage(), "bootscript: profile")

	addWorker(s, "m", "02:00:00:00:00:02") // a swapped NIC
	awaitPage(s, edge, scriptOf+"020000000002", "id=m")
	wantPage(s, edge, scriptOf+"020000000001", 200, "booting the local disk")
	s.Profile(&v1.BootProfile{ProfileId: "own", MachineId: "m", KernelUri: "/files/own"})
	awaitPage(s, edge, scriptOf+"020000000002", "/files/own")
	retire := &v1.SetMachinePhaseRequest{MachineId: "m", Phase: v1.MachineStatus_RETIRED}
	harness.Must(s.Machines.SetMachinePhase(s.Ctx, retire))(t)
	awaitPage(s, edge, scriptOf+"020000000002", "booting the local disk")

	awaitPage(s, edge, "/metrics", "sync_components_total 0") // a change is served first, and counted once it is saved
	wantPage(s, edge, "/metrics", 200, "sync_full_total 1", "sync_last_success_timestamp", "sync_duration_seconds",
		"sync_changes_applied_total", "sync_errors_total", "sync_not_modified_total")
	harness.Must(s.Edges.SyncEdges(s.Ctx, &v1.SyncEdgesRequest{}))(t)
	awaitPage(s, edge, "/metrics", "sync_full_total 2")
	wantPage(s, edge, "/v1/machines", 404)

	edge.Shutdown()
	live := harness.Must(s.Edges.ListEdges(s.Ctx, &v1.ListEdgesRequest{Filter: "live=true"}))(t).GetEdges()
	if len(live) > 0 {
		t.Errorf("steps would still wait for %v", live)
	}
}

func TestTheEdgeRestartsFromItsDiskAndRebuildsDamage(t *testing.T) {
	s := newSite(t)
	api := s.APIServer().Ready()
	config := s.EdgeConfig()
	s.Profile(workers)
	addWorker(s, "early", "02:00:00:00:00:01")
	edge := s.Edge(config).Ready()
	addWorker(s, "late", "02:00:00:00:00:02")
	s.AwaitEdges()
	serves := func() {
		t.Helper()
		awaitPage(s, edge, scriptOf+"020000000001", "id=early")
		awaitPage(s, edge, scriptOf+"020000000002", "id=late")
	}

	api.Crash()
	edge.Crash()
	edge.Relaunch().Ready()
	serves()

	edge.Crash()
	path := filepath.Join(config.DataDir, "boot-tables")
	data := harness.Must(os.ReadFile(path))(t)
	data[40] ^= 1
	s.OK(os.WriteFile(path, data, 0o600))
	awaitPage(s, edge.Relaunch(), "/readiness", "not synced")
	api.Relaunch().Ready()
	serves()
	awaitPage(s, edge, "/metrics", "sync_components_total 2")

	api.Crash()
	edge.Crash()
	edge.Relaunch().Ready()
	serves()
}

// The restored database even passes the edge's revision before the edge sees it again.
func TestTheEdgeNoticesARestoredDatabase(t *testing.T) {
	s := newSite(t)
	api := s.APIServer().Ready()
	edge := s.Edge(s.EdgeConfig())
	s.Profile(workers)
	backup := harness.Must(exec.Command("pg_dump", "--clean", "--if-exists", s.Config.DatabaseURL).Output())(t)
	addWorker(s, "lost", "02:00:00:00:00:01")
	awaitPage(s, edge, scriptOf+"020000000001", "id=lost")
	s.AwaitEdges()
	edge.Crash()
	api.Crash()

	restore := exec.Command("psql", "-q", "-v", "ON_ERROR_STOP=1", s.Config.DatabaseURL)
	restore.Stdin = bytes.NewReader(backup)
	if output, err := restore.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	api.Relaunch().Ready()
	for i := range 5 {
		addWorker(s, fmt.Sprint("new-", i), fmt.Sprint("02:00:00:00:01:0", i))
	}
	awaitPage(s, edge.Relaunch(), scriptOf+"020000000104", "id=new-4")
	wantPage(s, edge, scriptOf+"020000000100", 200, "id=new-0")
	wantPage(s, edge, "/cloud-init/lost/meta-data", 404)
}
