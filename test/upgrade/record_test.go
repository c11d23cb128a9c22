package upgrade_test

import (
	"encoding/json"
	"flag"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/subprocess"
	"github.com/metalrun/metalrun/test/harness"
)

var record = flag.String("record", "", "store this version's data as testdata/NAME")

// TestRecordOrReopen makes a site with this version's programs, and opens what it left. So the recorder is
// known to work on the day of a release, when "make release-data" has it keep the result.
func TestRecordOrReopen(t *testing.T) {
	dir := t.TempDir()
	if *record != "" {
		dir = filepath.Join("testdata", *record)
	}
	s := harness.New(t)
	s.OK(os.MkdirAll(dir, 0o755))
	api := s.APIServer().Ready()
	executor := s.Executor().Ready()
	edgeConfig := s.EdgeConfig()
	edge := s.Edge(edgeConfig).Ready()
	kept := fill(s)
	s.AwaitEdges()
	edge.Get("/boot/v1/bootscript?mac=02:00:00:00:00:99")
	s.Until("the unknown MAC is listed", func() bool {
		return strings.Contains(get(s, s.APIAddr, "/v1/unknown-macs", harness.Token), "00:99")
	})

	run := s.Start("busy", s.Plan(`{"name": "first", "reboot": {}}`, `{"name": "second", "repave": {}}`))
	s.AwaitEvent("type=run.step_succeeded run_id=" + run.GetRunId())
	s.Until("the second step has begun", func() bool {
		now := harness.Must(s.Runs.GetRun(s.Ctx, &v1.GetRunRequest{RunId: run.GetRunId()}))(t)
		return now.GetSteps()[1].GetState() == v1.StepStatus_RUNNING
	})
	executor.Crash()
	s.AwaitEdges()
	kept.RunInProgress = run.GetRunId()
	kept.Edge = map[string]string{}
	kept.API = map[string]json.RawMessage{}
	for _, path := range []string{
		"/boot/v1/bootscript?mac=02:00:00:00:00:01",
		"/cloud-init/full/meta-data",
		"/cloud-init/full/user-data",
		"/cloud-init/full/network-config",
	} {
		kept.Edge[path] = strings.ReplaceAll(get(s, edge.Addr, path, ""), edge.Addr, "EDGE")
	}
	edge.Shutdown()
	const lists = "machines runs plans credentials images clusters boot-profiles " +
		"pins rollouts scans tokens webhooks unknown-macs events"
	for _, list := range strings.Fields(lists) {
		kept.API["/v1/"+list] = json.RawMessage(get(s, s.APIAddr, "/v1/"+list, harness.Token))
	}
	api.Shutdown()

	s.OK(exec.Command("pg_dump", "--no-owner", "--no-privileges", "-f", dir+"/database.sql", s.Config.DatabaseURL).Run())
	s.OK(os.CopyFS(dir+"/edge", os.DirFS(edgeConfig.DataDir)))
	s.OK(os.WriteFile(dir+"/answers.json", harness.Must(json.Marshal(kept))(t), 0o644))
	reopen(t, dir)
}

// fill makes a resource of every kind.
func fill(s *harness.Site) (kept answers) {
	post := func(path, body string) {
		url := "http://" + s.APIAddr + "/v1/" + path
		req := harness.Must(http.NewRequestWithContext(s.Ctx, http.MethodPost, url, strings.NewReader(body)))(s)
		send(s, req, harness.Token)
	}
	post("credentials", `{"credential_id": "bmc", "username": "root", "password": "a test password"}`)
	post("images", `{"image_id": "debian", "url": "/files/debian.raw", "sha256_url": "/files/SHA256SUMS"}`)
	post("clusters", `{"cluster_id": "prod", "drain_consent": {"delete_emptydir_data": true}, `+
		`"join": {"api_server_endpoint": "127.0.0.1:1", "token": "abcdef.0123456789abcdef", `+
		`"ca_cert_hashes": ["sha256:`+strings.Repeat("0", 64)+`"]}}`)
	post("webhooks", `{"webhook_id": "pager", "url": "http://127.0.0.1:1", "secret": "a test signing key", "filter": "type=none"}`)
	post("pins:accept", `{"peer": "bmc:127.0.0.1:1", "identity": "sha256:`+strings.Repeat("0", 64)+`"}`)
	post("tokens:revokeJwt", `{"jwt_id": "lost"}`)
	post("boot-profiles", `{"profile_id": "workers", "role": "worker", "kernel_uri": "/files/k", `+
		`"cmdline": "name={{.Hostname}}", "user_data": "#cloud-config\nhostname: {{.Hostname}}\n"}`)
	s.Register(`{"machine_id": "full", "labels": {"role": "worker", "site": "Zürich"}, ` +
		`"spec": {"mac_addresses": ["02:00:00:00:00:01"], "customer_id": "acme",
		"image": "debian", "target_cluster_ref": "prod", "bmc_credential_ref": "bmc", ` +
		`"serial": "007", "root_disk": {"serial": "d0"},
		"network": {"ethernets": [{"name": "eth0", "mac_address": "02:00:00:00:00:01", "addressing": {"dhcp4": true}}]}}}`)
	s.Register(`{"machine_id": "busy", "labels": {"fake/step-delay": "2s"}}`)
	s.Register(`{"machine_id": "broken", "labels": {"fake/fail-step": "s", "wave": "1"}}`)
	s.Register(`{"machine_id": "waiting", "labels": {"wave": "1"}}`)
	s.Register(`{"machine_id": "gone"}`)
	post("machines/gone:setPhase", `{"phase": "RETIRED"}`)

	kept.FinishedRun = s.Succeeds(s.Start("full", "")).GetRunId()
	kept.Log = s.LogText(&v1.Run{RunId: kept.FinishedRun}, "")
	rollout := harness.Must(s.Rollouts.StartRollout(s.Ctx, &v1.StartRolloutRequest{
		RequestId:   "wave",
		Filter:      "labels.wave=1",
		Type:        "REBOOT",
		PlanId:      s.Plan(`{"name": "s", "max_retries": 0, "reboot": {}}`),
		MaxFailures: 1,
	}))(s)
	s.AwaitEvent("type=run.failed")
	post("rollouts/"+rollout.GetRolloutId()+":pause", "{}")
	kept.PausedRollout = rollout.GetRolloutId()
	closedPort := harness.Must(subprocess.FreePort())(s)
	request := &v1.StartScanRequest{
		RequestId: "scan", Ranges: []string{"127.0.0.1"}, Port: int32(closedPort), CredentialRefs: []string{"bmc"},
	}
	scan := harness.Must(s.Scans.StartScan(s.Ctx, request))(s)
	for _, err := range s.WatchScan(s.Ctx, scan.GetScanId()) {
		s.OK(err)
	}
	tenant := harness.Parse[*v1.CreateTokenRequest](s,
		`{"token": {"name": "acme", "role": "viewer", "customer_id": "acme", "expires_at": "2999-01-01T00:00:00Z"}}`)
	kept.TenantToken = harness.Must(s.Tokens.CreateToken(s.Ctx, tenant))(s).GetSecret()
	kept.Secrets = harness.Must(s.Site.ResealSecrets(s.Ctx, &v1.ResealSecretsRequest{}))(s).GetResealed()
	return kept
}
