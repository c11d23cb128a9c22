package api_test

import (
	"crypto/rand"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/bmc"
	"github.com/metalrun/metalrun/internal/lab/subprocess"
	"github.com/metalrun/metalrun/providers/bmcfault"
)

// scannedRack is BMCs at 127.0.11.SLOT, all on one port and with one certificate.
type scannedRack struct {
	*env
	port         int
	stopExecutor func()
	servers      map[int]*httptest.Server
	// messages are those of the last scan's findings.
	messages string
}

func newScannedRack(t *testing.T) *scannedRack {
	r := &scannedRack{env: newEnv(t), port: must(subprocess.FreePort())(t), servers: map[int]*httptest.Server{}}
	r.stopExecutor = r.startExecutor()
	// Two wrong passwords for one user would make the third wait.
	for id, user := range map[string]string{"wrong": "admin", "worse": "root", "right": "admin"} {
		r.rest(200, "POST", "/v1/credentials", fmt.Sprintf(`{"credential_id": %q, "username": %q, "password": %[1]q}`, id, user))
	}
	return r
}

func (r *scannedRack) address(slot int) string { return fmt.Sprintf("127.0.11.%d:%d", slot, r.port) }

func rackNode(serial, macDigit string) *bmc.BMC {
	return &bmc.BMC{Power: unlit{}, Username: "admin", Password: "right", Serial: serial, MAC: "02:00:00:00:00:0" + macDigit}
}

func (r *scannedRack) serve(slot int, handler http.Handler, config *tls.Config) {
	if old := r.servers[slot]; old != nil {
		old.Close()
	}
	server := &httptest.Server{
		Listener: must(net.Listen("tcp", r.address(slot)))(r), TLS: config,
		Config: &http.Server{Handler: handler, ErrorLog: log.New(io.Discard, "", 0)},
	}
	server.StartTLS()
	r.servers[slot] = server
	r.Cleanup(server.Close)
}

func (r *scannedRack) startScan(first, last int, more string) string {
	request := fmt.Sprintf(`{"request_id": %q, "ranges": ["127.0.11.%d-127.0.11.%d"], "port": %d,
		"credential_refs": ["wrong", "worse", "right"] %s}`, rand.Text(), first, last, r.port, more)
	return parse[*v1.Scan](r, r.rest(200, "POST", "/v1/scans", request)).GetScanId()
}

func (r *scannedRack) findings(scanID string) (findings []string) {
	r.Helper()
	r.messages = ""
	stream := must(v1.NewScanServiceClient(r.conn).WatchScan(r.ctx, &v1.WatchScanRequest{ScanId: scanID}))(r)
	for {
		event, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			break
		}
		if f := must(event, err)(r).GetFinding(); f != nil {
			findings = append(findings, strings.TrimSpace(fmt.Sprint(f.GetOutcome(), " ", f.GetMachineId())))
			r.messages += f.GetMessage() + "\n"
		}
	}
	slices.Sort(findings)
	return findings
}

func (r *scannedRack) scan(first, last int, more string) []string {
	r.Helper()
	return r.findings(r.startScan(first, last, more))
}

func (r *scannedRack) registerAt(id, endpoint, more string) *v1.Machine {
	const machine = `{"machine_id": %q, "spec": {"bmc_endpoint": %q, "bmc_credential_ref": "right" %s}}`
	return r.register(fmt.Sprintf(machine, id, endpoint, more))
}

func TestAScanKnowsADellByItsServiceTag(t *testing.T) {
	const recordings = "../../../shared/redfish"
	if _, err := os.Stat(recordings); err != nil {
		t.Skip("there are no recordings in ../shared/redfish")
	}
	var tree map[string]json.RawMessage
	if err := json.Unmarshal(must(os.ReadFile(recordings+"/dell-r750.json"))(t), &tree); err != nil {
		t.Fatal(err)
	}
	r := newScannedRack(t)
	r.serve(1, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		path := strings.TrimSuffix(req.URL.Path, "/")
		for _, key := range []string{path, path + "/"} {
			if tree[key] != nil {
				_, _ = w.Write(tree[key])
				return
			}
		}
		http.NotFound(w, req)
	}), nil)
	endpoint := "idrac-virtualmedia://" + r.address(1) + "/redfish/v1/Systems/System.Embedded.1"
	before := r.registerAt("dell", endpoint, `, "serial": "F54P1G3",
		"mac_addresses": ["b8:3f:d2:90:97:c4"], "network": {"ethernets": [{"name": "a", "mac_address": "b8:3f:d2:90:97:c4"}]}`)

	for range 2 {
		wantEqual(t, r.scan(1, 1, ""), []string{"UNCHANGED dell"})
		wantEqual(t, r.machine("dell").GetSpec(), before.GetSpec())
	}
	wantEqual(t, r.machine("dell").GetStatus().GetScanned().GetSku(), "F54P1G3")
}

func TestAScanKeepsTheNodesOfAChassisApart(t *testing.T) {
	r := newScannedRack(t)
	for slot, digit := range map[int]string{1: "a", 2: "b", 3: "c", 6: "d"} {
		r.serve(slot, rackNode("C", digit).Handler(), nil)
	}
	wantEqual(t, r.scan(1, 1, ""), []string{"REGISTERED m-c"})
	// The first node is outside this range, and the last is in a batch of its own.
	wantEqual(t, r.scan(2, 2, ""), []string{"REGISTERED m-c-2"})
	wantEqual(t, r.scan(1, 6, `, "rate": 1`),
		[]string{"REGISTERED m-c-3", "REGISTERED m-c-4", "UNCHANGED m-c", "UNCHANGED m-c-2"})

	r.serve(1, rackNode("C", "b").Handler(), nil)
	r.serve(2, rackNode("C", "a").Handler(), nil)
	r.servers[3].Close()
	r.serve(4, rackNode("C", "c").Handler(), nil)
	wantEqual(t, r.scan(1, 4, ""), []string{"UPDATED m-c", "UPDATED m-c-2", "UPDATED m-c-3"})
	wantEqual(t, r.machine("m-c").GetSpec().GetBmcEndpoint(), "redfish://"+r.address(2))
	wantEqual(t, r.machine("m-c").GetSpec().GetMacAddresses(), []string{"02:00:00:00:00:0a"})
}

func TestAScanSendsEachWrongLoginOnce(t *testing.T) {
	r := newScannedRack(t)
	var mu sync.Mutex
	sent := map[string]int{}
	midway := make(chan struct{})
	counted := func(slot int, node *bmc.BMC) {
		handler := node.Handler()
		r.serve(slot, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
			_, password, ok := req.BasicAuth()
			key := fmt.Sprint(slot, " ", password)
			mu.Lock()
			if ok && password != node.Password {
				sent[key]++
			}
			stall := key == "1 worse" && sent[key] == 1
			mu.Unlock()
			if stall {
				close(midway)
				<-req.Context().Done()
			}
			handler.ServeHTTP(w, req)
		}), nil)
	}
	wantSent := func(want map[string]int) {
		t.Helper()
		mu.Lock()
		defer mu.Unlock()
		wantEqual(t, maps.Clone(sent), want)
	}

	// The executor goes away while a login is under way, at an address that is then deferred.
	counted(1, rackNode("A", "a"))
	r.register(fmt.Sprintf(`{"machine_id": "m", "spec": {"bmc_endpoint": %q, "serial": "OLD"}}`, r.address(1)))
	scanID := r.startScan(1, 1, "")
	select {
	case <-midway:
	case <-r.ctx.Done():
		t.Fatal("the second login never came")
	}
	r.stopExecutor()
	r.startExecutor()
	wantEqual(t, r.findings(scanID), []string{"REPLACED m"})

	locked := rackNode("B", "b")
	locked.Username = "root"
	locked.Password = "another"
	counted(2, locked)
	for range 2 {
		wantEqual(t, r.scan(1, 2, ""), []string{"FAILED", "UNCHANGED m"})
	}
	wantSent(map[string]int{"1 wrong": 1, "1 worse": 1, "2 wrong": 1, "2 worse": 1, "2 right": 1})

	r.rest(200, "POST", "/v1/credentials", `{"credential_id": "worse", "username": "root", "password": "another"}`)
	wantEqual(t, r.scan(2, 2, ""), []string{"REGISTERED m-b"})
}

func TestAScanNeverSkipsOldTLS(t *testing.T) {
	r := newScannedRack(t)
	old := &tls.Config{MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{tls.TLS_RSA_WITH_AES_128_GCM_SHA256}}
	r.serve(1, rackNode("A", "a").Handler(), old)
	wantEqual(t, r.scan(1, 1, ""), []string{"FAILED"})
	wantText(t, r.messages, "allow_legacy_tls")
	wantEqual(t, r.scan(1, 1, `, "allow_legacy_tls": true`), []string{"REGISTERED m-a"})
	wantEqual(t, r.scan(1, 1, ""), []string{"UNCHANGED m-a"})
	wantEqual(t, r.machine("m-a").GetSpec().GetBmcEndpoint(), "redfish://"+r.address(1)+"?tls=legacy")
}

func TestAScanFindsSlowAndBusyBMCs(t *testing.T) {
	r := newScannedRack(t)
	slow := rackNode("A", "a")
	slow.Inflict(bmcfault.Set{RepliesAfter: 4200 * time.Millisecond})
	r.serve(1, slow.Handler(), nil)
	r.registerAt("slow", r.address(1), `, "serial": "A", "mac_addresses": ["02:00:00:00:00:0a"]`)

	var requests atomic.Int32
	handler := rackNode("B", "b").Handler()
	r.serve(2, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		if requests.Add(1) <= 2 {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		handler.ServeHTTP(w, req)
	}), nil)
	r.registerAt("busy", r.address(2), `, "serial": "B", "mac_addresses": ["02:00:00:00:00:0b"]`)
	wantEqual(t, r.scan(1, 2, ""), []string{"UNCHANGED busy", "UNCHANGED slow"})
}

func TestAScanLeavesAMachineOnIPMI(t *testing.T) {
	r := newScannedRack(t)
	conn := must(net.ListenPacket("udp", r.address(1)))(t)
	var serving sync.WaitGroup
	defer serving.Wait()
	defer conn.Close()
	serving.Go(func() {
		if err := rackNode("C", "a").ServeIPMI(conn, bmc.IPMI{}); err != nil {
			t.Error(err)
		}
	})
	before := r.registerAt("m", "ipmi://"+r.address(1), `, "serial": "C", "mac_addresses": ["02:00:00:00:00:0a"]`)
	r.serve(2, rackNode("C", "b").Handler(), nil)

	wantEqual(t, r.scan(1, 2, ""), []string{"REGISTERED m-c"})
	r.serve(1, rackNode("C", "a").Handler(), nil)
	wantEqual(t, r.scan(1, 1, ""), []string{"UNCHANGED m"})
	wantEqual(t, r.machine("m").GetSpec(), before.GetSpec())
}
