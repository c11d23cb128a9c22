package system_test

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	tracepb "go.opentelemetry.io/proto/otlp/trace/v1"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/internal/lab/bmc"
	"github.com/metalrun/metalrun/test/harness"
	"github.com/metalrun/metalrun/test/sshd"
)

// collector takes OTLP over HTTP.
type collector struct {
	mu    sync.Mutex
	spans []*tracepb.Span
}

func (c *collector) ServeHTTP(_ http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	var batch tracepb.TracesData // the same on the wire as the request
	_ = proto.Unmarshal(body, &batch)
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, resource := range batch.GetResourceSpans() {
		for _, scope := range resource.GetScopeSpans() {
			c.spans = append(c.spans, scope.GetSpans()...)
		}
	}
}

// named counts the spans of a trace by name, and returns the text of all spans.
func (c *collector) named(traceID string) (counts map[string]int, text string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	counts = map[string]int{}
	for _, span := range c.spans {
		text += span.String()
		if hex.EncodeToString(span.GetTraceId()) == traceID {
			counts[span.GetName()]++
		}
	}
	return counts, text
}

type lamp struct{ on atomic.Bool }

func (l *lamp) IsOn() bool { return l.on.Load() }
func (l *lamp) PowerOff()  { l.on.Store(false) }
func (l *lamp) PowerOn() error {
	l.on.Store(true)
	return nil
}

func TestOneTraceThroughATakeoverAndNoSecretAnywhere(t *testing.T) {
	s := newSite(t)
	traces := &collector{}
	otlp := httptest.NewServer(traces)
	defer otlp.Close()
	s.Env = []string{"OTEL_EXPORTER_OTLP_ENDPOINT=" + otlp.URL, "OTEL_BSP_SCHEDULE_DELAY=50", "METALRUN_LOG_LEVEL=debug"}
	servers := []*harness.Server{s.APIServer().Ready(), s.Executor().Ready()}
	servers = append(servers, s.Edge(s.EdgeConfig()).Ready())

	key := harness.Must(secrets.NewSSHKey())(t)
	host := sshd.Start(t, harness.Must(secrets.SSHPublicKey(key))(t))
	service := &bmc.BMC{Power: &lamp{}, Username: host.User, Password: "planted-password"}
	controller := harness.Must(service.Listen("127.0.0.1:0"))(t)
	defer controller.Close()
	var replies []proto.Message
	keep := func(reply proto.Message, err error) {
		s.OK(err)
		replies = append(replies, reply)
	}
	right := &v1.Credential{CredentialId: "c", Username: host.User, Password: "planted-password", PrivateKey: key}
	keep(s.Credentials.PutCredential(s.Ctx, &v1.PutCredentialRequest{Credential: right}))
	wrong := &v1.Credential{CredentialId: "wrong", Username: "u", Password: "planted-wrong"}
	keep(s.Credentials.PutCredential(s.Ctx, &v1.PutCredentialRequest{Credential: wrong}))
	cluster := &v1.Cluster{
		ClusterId: "k",
		Join:      &v1.JoinMaterial{Token: "abcdef.planted789abcdef"},
		Kubeconfig: `{clusters: [{name: c, cluster: {server: "https://127.0.0.1:1"}}], ` +
			`users: [{name: u, user: {token: planted-token}}], contexts: [{name: c, context: {cluster: c, user: u}}]}`,
	}
	keep(s.Clusters.PutCluster(s.Ctx, &v1.PutClusterRequest{Cluster: cluster}))
	webhook := &v1.Webhook{WebhookId: "w", Url: "http://127.0.0.1:1/planted-path", Secret: "planted-signing-key"}
	keep(s.Webhooks.PutWebhook(s.Ctx, &v1.PutWebhookRequest{Webhook: webhook}))
	viewer := &v1.Token{Name: "t", Role: "viewer"}
	token := harness.Must(s.Tokens.CreateToken(s.Ctx, &v1.CreateTokenRequest{Token: viewer}))(t).GetSecret()
	const machine = `{"machine_id": %q, "spec": {"provider": "datacenter", "bmc_endpoint": %q, "bmc_credential_ref": %q, ` +
		`"ssh_endpoint": %q, "ssh_credential_ref": %[3]q, %[5]s}}`
	s.Register(machine, "m", controller.Addr, "c", host.Addr, `"mac_addresses": ["020000000001"]`)

	const waitsForGo = `{"name": "ssh", "ssh": {"command": "echo begun; until [ -e go ]; do sleep 0.1; done"}}`
	run := s.Start("m", s.Plan(step("inspect"), waitsForGo))
	traceID := strings.Split(run.GetTraceparent(), "-")[1]
	s.AwaitLog(run, "begun")
	s.Until("the first executor's spans are in", func() bool {
		counts, _ := traces.named(traceID)
		return counts["step inspect"] == 1
	})
	servers[1].Crash()
	servers = append(servers, s.Executor())
	s.OK(os.WriteFile(host.Home()+"/go", nil, 0o600))
	s.Succeeds(run)
	s.Until("the trace is whole", func() bool {
		counts, _ := traces.named(traceID)
		return counts["metalrun.v1.RunService/StartRun"] == 1 && counts["claim"] == 2 &&
			counts["redfish GET"] > 0 && counts["step ssh"] == 1 && counts["ssh"] > 0
	})

	// Failures are where secrets usually show.
	keep(s.Machines.SetMachinePhase(s.Ctx, &v1.SetMachinePhaseRequest{MachineId: "m", Phase: v1.MachineStatus_RETIRED}))
	s.Register(machine, "bad", controller.Addr, "wrong", host.Addr, `"target_cluster_ref": "k"`)
	seen := s.LogText(run, "")
	for _, kind := range []string{"inspect", "ssh", "drain"} {
		failed := s.Start("bad", s.Plan(strings.Replace(step(kind), "{", `{"max_retries": 0, `, 1)))
		s.Fails(failed)
		seen += s.LogText(failed, "")
		failedTrace := strings.Split(failed.GetTraceparent(), "-")[1]
		harness.Contains(t, servers[3].WholeLog(), `"run":"`+failed.GetRunId()+`","machine":"bad","trace":"`+failedTrace)
	}
	keep(s.Events.ListEvents(s.Ctx, &v1.ListEventsRequest{}))
	keep(s.Machines.ListMachines(s.Ctx, &v1.ListMachinesRequest{}))
	keep(s.Tokens.ListTokens(s.Ctx, &v1.ListTokensRequest{}))
	keep(s.Webhooks.ListWebhooks(s.Ctx, &v1.ListWebhooksRequest{}))
	keep(s.Clusters.ListClusters(s.Ctx, &v1.ListClustersRequest{}))
	keep(s.Site.Diagnose(s.Ctx, &v1.DiagnoseRequest{MachineId: "bad"}))
	for _, path := range []string{
		"/boot/v1/bootscript?mac=020000000001",
		"/cloud-init/m/user-data",
		"/cloud-init/m/meta-data",
		"/cloud-init/m/vendor-data",
	} {
		_, body := servers[2].Get(path)
		seen += body
	}
	for _, server := range servers {
		_, metrics := server.Get("/metrics")
		server.Shutdown()
		seen += metrics + server.WholeLog()
	}
	_, spans := traces.named("")
	seen += spans + fmt.Sprint(replies)
	for _, secret := range []string{"planted", strings.Split(key, "\n")[3], token, harness.Token} {
		if at := strings.Index(seen, secret); at >= 0 {
			t.Errorf("a secret shows in: %s", seen[max(0, at-200):min(len(seen), at+50)])
		}
	}
}

func TestTheDashboardAndTheAlertsNameRealMetrics(t *testing.T) {
	s := newSite(t)
	s.Config.NATS.URL = "nats://127.0.0.1:1"
	servers := []*harness.Server{s.APIServer().Ready(), s.Executor().Ready()}
	servers = append(servers, s.Edge(s.EdgeConfig()).Ready())
	s.Succeeds(s.Start(fakeMachine(s, "the-machine", "0s"), ""))
	s.AwaitEdges()
	var scraped string
	for _, server := range servers {
		_, text := server.Get("/metrics")
		scraped += text
	}
	if strings.Contains(scraped, "the-machine") {
		t.Error("a metric has a label for each machine")
	}

	dir := filepath.Join(harness.Root(), "deploy/monitoring")
	var dashboard struct {
		Panels []struct{ Targets []struct{ Expr string } }
	}
	s.OK(json.Unmarshal(harness.Must(os.ReadFile(dir+"/dashboard.json"))(t), &dashboard))
	// promtool checks the dashboard's queries too, as rules.
	queries := "groups:\n- name: dashboard\n  rules:\n"
	for i, panel := range dashboard.Panels {
		for j, target := range panel.Targets {
			queries += fmt.Sprintf("  - {record: q%d_%d, expr: %q}\n", i, j, strings.ReplaceAll(target.Expr, "$__rate_interval", "1m"))
		}
	}
	for _, args := range [][]string{
		{"check", "rules", dir + "/alerts.yaml", s.File("queries.yaml", queries)},
		{"test", "rules", dir + "/alerts_test.yaml"},
	} {
		if output, err := exec.Command("promtool", args...).CombinedOutput(); err != nil {
			t.Errorf("%v: %s", err, output)
		}
	}
	alerts := string(harness.Must(os.ReadFile(dir + "/alerts.yaml"))(t))
	names := regexp.MustCompile(`metalrun_\w+`).FindAllString(queries+alerts, -1)
	for _, name := range names {
		if !strings.Contains(scraped, "\n"+name+" ") && !strings.Contains(scraped, "\n"+name+"{") {
			t.Errorf("no server has the metric %s", name)
		}
	}
	if len(names) < 30 {
		t.Errorf("only %d metrics are named", len(names))
	}
}
