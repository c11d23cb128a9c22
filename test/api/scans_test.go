package api_test

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/bmc"
	"github.com/metalrun/metalrun/internal/lab/subprocess"
)

type unlit struct{}

func (unlit) IsOn() bool     { return false }
func (unlit) PowerOn() error { return nil }
func (unlit) PowerOff()      {}

// chassis is some BMCs on loopback addresses, all on one port.
type chassis struct {
	*env
	port  int
	slots map[int]*http.Server
}

func newChassis(t *testing.T) *chassis {
	c := &chassis{env: newEnv(t), port: must(subprocess.FreePort())(t), slots: map[int]*http.Server{}}
	c.startExecutor()
	c.rest(200, "POST", "/v1/credentials", `{"credential_id": "old", "username": "admin", "password": "old"}`)
	c.rest(200, "POST", "/v1/credentials", `{"credential_id": "new", "username": "admin", "password": "new"}`)
	return c
}

// insert puts a blade in a slot, in place of any that was there.
func (c *chassis) insert(slot int, blade, password string) {
	if old := c.slots[slot]; old != nil {
		old.Close()
	}
	service := &bmc.BMC{Power: unlit{}, Username: "admin", Password: password, Serial: "SN " + blade, MAC: "02-00-00-00-00-0" + blade}
	server := must(service.Listen(fmt.Sprintf("127.0.9.%d:%d", slot, c.port)))(c)
	c.slots[slot] = server
	c.Cleanup(func() { server.Close() })
}

// scan returns the findings, as the watch gives them.
func (c *chassis) scan(more string) (findings []string) {
	c.Helper()
	request := fmt.Sprintf(`{"request_id": %q, "ranges": ["127.0.9.0/29"], "port": %d,
		"credential_refs": ["old", "new"], "role": "worker", "machine_ips": "127.0.8.1-127.0.8.9", "rate": 100 %s}`,
		rand.Text(), c.port, more)
	scan := parse[*v1.Scan](c, c.rest(200, "POST", "/v1/scans", request))
	stream := must(v1.NewScanServiceClient(c.conn).WatchScan(c.ctx, &v1.WatchScanRequest{ScanId: scan.GetScanId()}))(c)
	for {
		event, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			break
		}
		if f := must(event, err)(c).GetFinding(); f != nil {
			slot, _, _ := strings.Cut(strings.TrimPrefix(f.GetBmcEndpoint(), "redfish://127.0.9."), ":")
			findings = append(findings, strings.TrimSpace(fmt.Sprint(slot, " ", f.GetOutcome(), " ", f.GetMachineId())))
		}
		scan = cmp.Or(event.GetSnapshot(), scan)
	}
	if scan.GetPhase() != v1.Scan_SUCCEEDED || scan.GetProbed() != 6 {
		c.Fatalf("it ended as %v", scan)
	}
	slices.Sort(findings)
	return findings
}

func TestScansKeepTheInventoryInStep(t *testing.T) {
	c := newChassis(t)
	c.insert(1, "A", "old")
	c.insert(2, "B", "new")
	c.insert(3, "C", "old")
	c.insert(4, "D", "neither")
	// Just outside the range, and something inside it that is no BMC.
	var strays, logins atomic.Int32
	for slot, handler := range map[int]http.HandlerFunc{
		7: func(http.ResponseWriter, *http.Request) { strays.Add(1) },
		5: func(w http.ResponseWriter, r *http.Request) {
			logins.Add(int32(len(r.Header["Authorization"])))
			http.Redirect(w, r, fmt.Sprintf("https://127.0.9.7:%d/redfish/v1/", c.port), http.StatusFound)
		},
	} {
		listener := must(net.Listen("tcp", fmt.Sprintf("127.0.9.%d:%d", slot, c.port)))(t)
		server := &httptest.Server{Listener: listener, Config: &http.Server{Handler: handler}}
		server.StartTLS()
		defer server.Close()
	}
	c.rest(200, "POST", "/v1/boot-profiles", `{"profile_id": "p", "role": "worker", "kernel_uri": "/files/k"}`)

	wantEqual(t, c.scan(""), []string{"1 REGISTERED m-sn-a", "2 REGISTERED m-sn-b", "3 REGISTERED m-sn-c", "4 FAILED"})
	wantEqual(t, c.machine("m-sn-b").GetSpec(), &v1.MachineSpec{
		BmcEndpoint: fmt.Sprint("redfish://127.0.9.2:", c.port), BmcCredentialRef: "new", Provider: "datacenter",
		Serial: "SN B", MacAddresses: []string{"02:00:00:00:00:0b"}, Ip: "127.0.8.2", SshEndpoint: "127.0.8.2",
	})
	wantText(t, c.rest(200, "GET", "/v1/boot:explain?mac=02:00:00:00:00:0b", ""), "kernel /files/k")
	c.slots[4].Close()
	wantEqual(t, c.scan(""), []string{"1 UNCHANGED m-sn-a", "2 UNCHANGED m-sn-b", "3 UNCHANGED m-sn-c"})

	// B is replaced, C dies, and A moves to a later slot while a new blade takes its place.
	c.rest(200, "PATCH", "/v1/machines/m-sn-b",
		`{"spec": {"network": {"ethernets": [{"name": "a", "mac_address": "02000000000B"}]}}}`)
	c.insert(2, "E", "new")
	c.slots[3].Close()
	wantEqual(t, c.scan(""), []string{"1 UNCHANGED m-sn-a", "2 FAILED m-sn-b", "3 UNREACHABLE m-sn-c"})
	c.insert(1, "F", "old")
	c.insert(6, "A", "old")
	wantEqual(t, c.scan(`, "accept_new_certificates": true`),
		[]string{"1 REGISTERED m-sn-f", "2 REPLACED m-sn-b", "3 UNREACHABLE m-sn-c", "6 UPDATED m-sn-a"})
	wantText(t, c.rest(200, "GET", "/v1/boot:explain?mac=02:00:00:00:00:0e", ""), "m-sn-b")
	wantEqual(t, c.machine("m-sn-b").GetSpec().GetNetwork().GetEthernets()[0].GetMacAddress(), "02:00:00:00:00:0e")
	wantText(t, c.rest(200, "GET", "/v1/boot:explain?mac=02:00:00:00:00:0b", ""), "no machine has this MAC")
	wantEqual(t, [2]int32{strays.Load(), logins.Load()}, [2]int32{})
}

func TestAScanIsPacedIdempotentAndCanBeCancelled(t *testing.T) {
	c := newChassis(t)
	request := fmt.Sprintf(`{"request_id": "r", "ranges": ["127.0.10.0/24"], "port": %d, "credential_refs": ["old"], "rate": 1}`, c.port)
	id := parse[*v1.Scan](t, c.rest(200, "POST", "/v1/scans", request)).GetScanId()
	wantText(t, c.rest(200, "POST", "/v1/scans", request), id)
	c.rest(409, "POST", "/v1/scans", strings.Replace(request, "/24", "/25", 1))
	for _, bad := range []string{"127.0.0.0/8", "rack-7", "127.0.0.9-127.0.0.1", "0.0.0.0"} {
		wantText(t, c.rest(400, "POST", "/v1/scans", strings.Replace(request, "127.0.10.0/24", bad, 1)), "ranges")
	}

	first := c.await("type=discovery.scan_progressed")
	took := first.GetTs().AsTime().Sub(first.GetScan().GetCreatedAt().AsTime())
	if took < time.Duration(first.GetScan().GetProbed()-1)*time.Second {
		t.Errorf("it asked %d addresses in %s", first.GetScan().GetProbed(), took)
	}
	wantText(t, c.rest(200, "POST", "/v1/scans/"+id+":cancel", "{}"), "CANCELED")
	wantText(t, c.rest(200, "GET", "/v1/scans/"+id+":watch", ""), "RUNNING", "CANCELED")
}
