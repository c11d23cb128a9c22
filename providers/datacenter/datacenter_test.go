package datacenter

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http/httptest"
	"os"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/internal/lab/bmc"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/providertest"
	"github.com/metalrun/metalrun/test/ipmisim"
	"github.com/metalrun/metalrun/test/sshd"
)

// board is a machine that counts its network boots.
type board struct {
	*bmc.BMC
	on       atomic.Bool
	netboots atomic.Int32
}

func (b *board) IsOn() bool { return b.on.Load() }
func (b *board) PowerOff()  { b.on.Store(false) }
func (b *board) PowerOn() error {
	b.on.Store(true)
	if b.TakeOverride() == "Pxe" {
		b.netboots.Add(1)
	}
	return nil
}

// newRedfishMachine returns a machine with a Redfish BMC, and a real sshd that takes the BMC's credential too.
func newRedfishMachine(t *testing.T) (providertest.Subject, *board, *sshd.Server) {
	key, _ := secrets.NewSSHKey()
	public, _ := secrets.SSHPublicKey(key)
	host := sshd.Start(t, public)
	b := &board{}
	b.BMC = &bmc.BMC{Power: b, Username: host.User, Password: "right", MAC: "02:00:00:00:00:01"}
	server := httptest.NewTLSServer(b.Handler())
	t.Cleanup(server.Close)
	login := &v1.Credential{CredentialId: providers.OwnCredential, Username: host.User, Password: "right", PrivateKey: key}
	subject := providertest.Subject{
		Provider: New(Config{}),
		Image:    "os",
		Installs: func() int { return int(b.netboots.Load()) },
		Machine: &v1.Machine{MachineId: "m", Spec: &v1.MachineSpec{
			BmcEndpoint:      server.URL,
			BmcCredentialRef: providers.OwnCredential,
			SshEndpoint:      host.Addr,
			MacAddresses:     []string{b.MAC},
		}},
		Site: &providertest.Site{Credentials: []*v1.Credential{login}},
	}
	return subject, b, host
}

func TestConformsOverRedfish(t *testing.T) {
	providertest.Conform(t, func(t *testing.T) providertest.Subject {
		subject, _, _ := newRedfishMachine(t)
		return subject
	})
}

func TestConformsOverIPMI(t *testing.T) {
	const chassis = `if [ "$2" = get ]; then echo "$3:$(cat "$3" 2>/dev/null || echo 0)"; exit; fi
		echo "$4" >"$3"
		if [ "$3 $4 $(cat boot)" = "power 1 pxe" ]; then printf x >>netboots; echo none >boot; fi`
	providertest.Conform(t, func(t *testing.T) providertest.Subject {
		dir := t.TempDir()
		endpoint := ipmisim.Start(t, dir, chassis)
		login := &v1.Credential{CredentialId: providers.OwnCredential, Username: ipmisim.Username, Password: ipmisim.Password}
		return providertest.Subject{
			Provider: New(Config{}), Image: "os",
			Machine: &v1.Machine{MachineId: "m", Spec: &v1.MachineSpec{
				BmcEndpoint:      endpoint + "?cipher=3",
				BmcCredentialRef: providers.OwnCredential,
				MacAddresses:     []string{"02:00:00:00:00:01"},
			}},
			Site: &providertest.Site{Credentials: []*v1.Credential{login}},
			Installs: func() int {
				marks, _ := os.ReadFile(dir + "/netboots")
				return len(marks)
			},
		}
	})
}

// converse types a line at a machine's console, waits for a reply, and leaves.
func converse(t *testing.T, s providertest.Subject, typed, want string) {
	t.Helper()
	can, _ := s.Provider.Open(s.Machine, s.Site)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	in, keys := io.Pipe()
	shown, out := io.Pipe()
	go func() {
		typeLine := func() { go fmt.Fprintln(keys, typed) }
		err := can.Console.Attach(ctx, in, out, typeLine)
		out.CloseWithError(err)
	}()
	lines := bufio.NewScanner(shown)
	for {
		if !lines.Scan() {
			t.Fatalf("the console never showed %q: %v", want, lines.Err())
		}
		if strings.Contains(lines.Text(), want) {
			break
		}
	}
	// An open console must not keep the BMC from other calls.
	_, err := can.Power.IsOn(ctx)
	keys.Close()
	_, endErr := io.Copy(io.Discard, shown)
	if err := errors.Join(err, endErr); err != nil {
		t.Fatal(err)
	}
}

func TestConsoleOverTheSSHThatRedfishAdvertises(t *testing.T) {
	s, b, host := newRedfishMachine(t)
	can, _ := s.Provider.Open(s.Machine, s.Site)
	if err := can.Console.Attach(t.Context(), nil, nil, nil); !strings.Contains(fmt.Sprint(err), "advertises no") {
		t.Fatalf("with none advertised, got %v", err)
	}
	_, port, _ := net.SplitHostPort(host.Addr)
	b.Console = `{"SSH": {"ServiceEnabled": true, "Port": ` + port +
		`, "SharedWithManagerCLI": true, "ConsoleEntryCommand": "sed s/ping/pong/"}}`
	converse(t, s, "ping", "pong")
	if pin, _ := s.Site.Pinned(t.Context(), providers.ConsolePeer(host.Addr)); pin != host.HostKey("ed25519") {
		t.Errorf("the pin is %q", pin)
	}
}

func TestConsoleOverSerialOverLAN(t *testing.T) {
	s, b, _ := newRedfishMachine(t)
	endpoint := ipmisim.StartWithSerial(t, t.TempDir(), `echo "$3:1"`, func(line string) string { return "you said " + line })
	login := s.Site.Credentials[0]
	login.Username, login.Password = ipmisim.Username, ipmisim.Password
	b.Username, b.Password = ipmisim.Username, ipmisim.Password
	port := endpoint[strings.LastIndex(endpoint, ":")+1:]

	// Redfish names it, and prefers it to an SSH login that is also the BMC's command line.
	b.Console = `{"SSH": {"ServiceEnabled": true, "Port": 1, "SharedWithManagerCLI": true, "ConsoleEntryCommand": "sol"},
		"IPMI": {"ServiceEnabled": true, "Port": ` + port + `}}`
	converse(t, s, "hello", "you said hello")
	s.Machine.Spec.BmcEndpoint = endpoint
	converse(t, s, "again", "you said again")
}
