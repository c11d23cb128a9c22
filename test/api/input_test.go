package api_test

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/api"
)

func TestBadInputIsInvalidArgumentAndChangesNothing(t *testing.T) {
	e := newEnv(t)
	e.register(`{"machine_id": "m"}`)
	lastEvent := func() *v1.Event {
		return must(e.events.ListEvents(e.ctx, &v1.ListEventsRequest{}))(t).GetEvents()[0]
	}
	before := lastEvent()

	many := func(n int, format string) string {
		parts := make([]string, n)
		for i := range parts {
			parts[i] = fmt.Sprintf(format, i)
		}
		return strings.Join(parts, ",")
	}
	filtered := func(filter string) string { return "GET /v1/machines?filter=" + url.QueryEscape(filter) }
	for name, c := range map[string]struct{ call, body, names string }{
		"id":           {"POST /v1/machines", `{"machine_id": "../x"}`, "machine.machine_id"},
		"mac":          {"POST /v1/machines", `{"spec": {"mac_addresses": ["aa:bb"]}}`, "machine.spec.mac_addresses[0]"},
		"zero mac":     {"POST /v1/machines", `{"spec": {"mac_addresses": ["00:00:00:00:00:00"]}}`, "mac_addresses[0]"},
		"bmc scheme":   {"POST /v1/machines", `{"spec": {"bmc_endpoint": "ftp://x"}}`, "spec.bmc_endpoint"},
		"login in bmc": {"POST /v1/machines", `{"spec": {"bmc_endpoint": "redfish://root:pw@x"}}`, "spec.bmc_endpoint"},
		"ssh port":     {"POST /v1/machines", `{"spec": {"ssh_endpoint": "x:99999"}}`, "spec.ssh_endpoint"},
		"jump host":    {"POST /v1/machines", `{"spec": {"ssh_jump_hosts": [{"endpoint": "a b"}]}}`, "ssh_jump_hosts[0].endpoint"},
		"ip":           {"POST /v1/machines", `{"spec": {"ip": "300.1.1.1"}}`, "spec.ip"},
		"hostname":     {"POST /v1/machines", `{"spec": {"hostname": "a\nb"}}`, "spec.hostname"},
		"network": {
			"POST /v1/machines", `{"spec": {"network": {"vlans": [{"name": "v", "link": "none", "id": 5}]}}}`, "spec.network",
		},
		"nul in label":  {"POST /v1/machines", `{"labels": {"a": "x\u0000"}}`, "machine.labels"},
		"nul in spec":   {"POST /v1/machines", `{"spec": {"serial": "\u0000"}}`, "machine.spec.serial"},
		"bad utf-8":     {"POST /v1/machines", "{\"labels\": {\"a\": \"\xff\"}}", "UTF-8"},
		"unknown field": {"POST /v1/machines", `{"lables": {}}`, "lables"},
		"two documents": {"POST /v1/machines", `{} {}`, "after request body"},
		"many labels":   {"POST /v1/machines", `{"labels": {` + many(257, `"k%d": ""`) + `}}`, "labels"},
		"label key":     {"POST /v1/machines", `{"labels": {"a b": ""}}`, "labels"},
		"huge body": {
			"POST /v1/machines", `{"labels": {"a": "` + strings.Repeat("x", api.MaxMessageBytes) + `"}}`, "limit of 16 MiB",
		},
		"unknown in patch": {"PATCH /v1/machines/m", `{"spec": {"imgae": "x"}}`, "imgae"},
		"bad patch":        {"PATCH /v1/machines/m", `{"spec": {"mac_addresses": ["x"]}}`, "mac_addresses[0]"},
		"nul in path":      {"GET /v1/machines/a%00", "", "machine_id"},
		"bad utf-8 in url": {"GET /v1/machines/a%ff", "", "machine_id"},
		"bad utf-8 query":  {"GET /v1/runs:watch?filter=%ff", "", "filter"},
		"unknown query":    {"GET /v1/machines?fliter=x", "", "fliter"},
		"page size":        {"GET /v1/machines?page_size=-1", "", "page_size"},
		"huge page":        {"GET /v1/runs?page_size=10001", "", "limit of 10000"},
		"filter field":     {filtered("colour=red"), "", "colour"},
		"filter value":     {filtered("phase=BROKEN"), "", "IN_SERVICE"},
		"filter syntax":    {filtered("phase=READY AND"), "", "filter"},
		"filter length":    {filtered(strings.Repeat("machine_id=m ", 2000)), "", "limit"},
		"filter depth":     {filtered(strings.Repeat("(", 100) + "machine_id=m" + strings.Repeat(")", 100)), "", "deeper"},
		"watch filter":     {"GET /v1/runs:watch?filter=nope%3D1", "", "nope"},
		"watch cursor":     {"GET /v1/runs:watch?cursor=x", "", "cursor"},
		"half a cursor":    {"GET /v1/runs:watch?cursor=.1", "", "cursor"},
		"log cursor":       {"GET /v1/runs/r/logs?cursor=-1", "", "cursor"},
		"no steps":         {"POST /v1/plans", `{"plan_id": "p"}`, "plan.steps"},
		"no kind":          {"POST /v1/plans", `{"plan_id": "p", "steps": [{"name": "a"}]}`, "plan.steps[0].kind"},
		"unknown kind":     {"POST /v1/plans", `{"plan_id": "p", "steps": [{"name": "a", "dance": {}}]}`, "dance"},
		"same name": {
			"POST /v1/plans", `{"plan_id": "p", "steps": [{"name": "a", "reboot": {}}, {"name": "a", "reboot": {}}]}`, "plan.steps[1].name",
		},
		"many steps": {
			"POST /v1/plans", `{"plan_id": "p", "steps": [` + many(201, `{"name": "s%d", "reboot": {}}`) + `]}`, "plan.steps",
		},
		"reboot mode": {
			"POST /v1/plans", `{"plan_id": "p", "steps": [{"name": "a", "reboot": {"mode": "kick"}}]}`, "reboot.mode",
		},
		"retries": {
			"POST /v1/plans", `{"plan_id": "p", "steps": [{"name": "a", "max_retries": -1, "reboot": {}}]}`, "max_retries",
		},
		"no command": {"POST /v1/plans", `{"plan_id": "p", "steps": [{"name": "a", "ssh": {}}]}`, "ssh.command"},
		"erase what": {"POST /v1/plans", `{"plan_id": "p", "steps": [{"name": "a", "erase": {}}]}`, "all_disks"},
		"erase empty hint": {
			"POST /v1/plans", `{"plan_id": "p", "steps": [{"name": "a", "erase": {"disks": [{}]}}]}`, "erase.disks[0]",
		},
		"no request id": {"POST /v1/runs", `{"machine_id": "m", "type": "REBOOT"}`, "request_id"},
		"run type":      {"POST /v1/runs", `{"machine_id": "m", "request_id": "r", "type": "PAINT"}`, "type"},
		"checksum":      {"POST /v1/images", `{"image_id": "i", "url": "/files/i", "sha256": "abc"}`, "image.sha256"},
		"no checksum":   {"POST /v1/images", `{"image_id": "i", "url": "/files/i"}`, "image.sha256"},
		"image url": {
			"POST /v1/images", `{"image_id": "i", "url": "file:///etc/passwd", "sha256_url": "/files/sums"}`, "image.url",
		},
		"no secret": {"POST /v1/credentials", `{"credential_id": "c", "username": "u"}`, "credential.password"},
		"bad key": {
			"POST /v1/credentials", `{"credential_id": "c", "username": "u", "private_key": "x"}`, "credential.private_key",
		},
		"template": {
			"POST /v1/boot-profiles", `{"profile_id": "p", "role": "r", "user_data": "{{ .Oops"}`, "profile.user_data",
		},
		"ipxe escape": {
			"POST /v1/boot-profiles", `{"profile_id": "p", "role": "r", "kernel_uri": "/files/k", "cmdline": "a\nshell"}`, "profile.cmdline",
		},
		"two targets": {"POST /v1/boot-profiles", `{"profile_id": "p", "role": "r", "machine_id": "m"}`, "machine_id"},
		"explain":     {"GET /v1/boot:explain?mac=zz", "", "mac"},
		"pin":         {"POST /v1/pins:accept", `{"peer": "ssh:m", "identity": "x"}`, "identity"},
	} {
		t.Run(name, func(t *testing.T) {
			sub := *e
			sub.T = t
			method, path, _ := strings.Cut(c.call, " ")
			refusal := strings.ReplaceAll(sub.rest(400, method, path, c.body), " ", "")
			wantText(t, refusal, `"code":3`, strings.ReplaceAll(c.names, " ", ""))
		})
	}
	wantEqual(t, lastEvent(), before)
}

// rawCodec sends bytes that a protobuf library would refuse to.
type rawCodec struct{}

func (rawCodec) Name() string                  { return "proto" }
func (rawCodec) Marshal(v any) ([]byte, error) { return []byte(fmt.Sprint(v)), nil }
func (rawCodec) Unmarshal([]byte, any) error   { return nil }

func TestAnUndecodableGRPCRequestIsInvalidArgument(t *testing.T) {
	e := newEnv(t)
	for request, mention := range map[string]string{"\x0a\x01\xff": "UTF-8", "\x0a\x7f": "wire-format"} {
		err := e.conn.Invoke(e.ctx, v1.MachineService_GetMachine_FullMethodName, request, nil, grpc.ForceCodec(rawCodec{}))
		wantCode(t, err, codes.InvalidArgument, mention)
	}
}

func TestInvalidArgumentCarriesTheField(t *testing.T) {
	e := newEnv(t)
	err := errOf(e.runs.StartRun(e.ctx, &v1.StartRunRequest{MachineId: "m", Type: "RMA"}))
	details := status.Convert(err).Details()
	bad, ok := details[0].(*errdetails.BadRequest)
	if !ok || bad.GetFieldViolations()[0].GetField() != "request_id" {
		t.Fatalf("details are %v", details)
	}
}
