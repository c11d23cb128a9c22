// Package power_test runs the real programs against BMCs that make trouble.
package power_test

import (
	"flag"
	"fmt"
	"log"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/bmc"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/test/board"
	"github.com/metalrun/metalrun/test/harness"
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more can run at once than there are cores.
	if err := flag.Set("test.parallel", "12"); err != nil {
		log.Fatal(err)
	}
	harness.Patience = 10 * time.Minute
	pgtest.Main(m)
}

// rack is a site with an apiserver, whose machines are boards. Its tests start their own executors.
type rack struct {
	*harness.Site
	boards atomic.Int32
}

func newRack(t *testing.T) *rack {
	t.Parallel()
	r := &rack{Site: harness.New(t)}
	r.Config.DefaultProvider = "datacenter"
	r.Config.Lease = 3 * time.Second
	r.Config.ShutdownTimeout = 3 * time.Second
	r.APIServer().Ready()
	login := &v1.Credential{CredentialId: "rack", Username: board.Username, Password: board.Password}
	harness.Must(r.Credentials.PutCredential(r.Ctx, &v1.PutCredentialRequest{Credential: login}))(t)
	return r
}

// server is a registered board.
type server struct {
	*board.Board
	record *v1.Machine
	id     string
}

var protocols = []string{"redfish", "ipmi"}

func (r *rack) add(protocol string) server {
	n := r.boards.Add(1)
	mac := fmt.Sprintf("02:00:00:00:%02x:%02x", n>>8, n&0xff)
	s := server{id: fmt.Sprint(protocol, "-", n), Board: board.New(mac)}
	spec := &v1.MachineSpec{BmcCredentialRef: "rack", MacAddresses: []string{s.MAC}}
	if protocol == "ipmi" {
		spec.BmcEndpoint = s.IPMI(r, "127.0.0.2", bmc.IPMI{}) // on one host, the same port would be the same BMC
	} else {
		spec.BmcEndpoint = s.Redfish(r)
	}
	s.record = r.RegisterMachine(&v1.Machine{MachineId: s.id, Spec: spec})
	return s
}

func (r *rack) status(s server) *v1.MachineStatus {
	return harness.Must(r.Machines.GetMachine(r.Ctx, &v1.GetMachineRequest{MachineId: s.id}))(r).GetStatus()
}

// wantHistory requires what the power has done since the last call.
func (r *rack) wantHistory(s server, want ...string) {
	r.Helper()
	if got := s.History(); !slices.Equal(got, want) {
		r.Fatalf("the power of %s did %q, and not %q", s.id, got, want)
	}
}

// cli runs the metalrun command, and requires its exit code.
func (r *rack) cli(wantCode int, format string, args ...any) string {
	r.Helper()
	words := strings.Fields(fmt.Sprintf(format, args...))
	cmd := exec.CommandContext(r.Ctx, harness.Program(r, "metalrun"), words...)
	cmd.Env = []string{"METALRUN_URL=http://" + r.APIAddr, "METALRUN_TOKEN=" + harness.Token, "XDG_CONFIG_HOME=" + r.Dir}
	output, _ := cmd.CombinedOutput() // the exit code tells
	if cmd.ProcessState.ExitCode() != wantCode {
		r.Fatalf("%s exited %d, and not %d:\n%s", cmd, cmd.ProcessState.ExitCode(), wantCode, output)
	}
	return string(output)
}

const (
	netboot = `{"name": "netboot", "netboot": {}}`
	reboot  = `{"name": "reboot", "reboot": {}}`
)
