package ssh

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/providertest"
	"github.com/metalrun/metalrun/test/proxy"
	"github.com/metalrun/metalrun/test/sshd"
)

// These tests log in to the host that they run on, so they must never call Reboot.

type fixture struct {
	*Host
	t      *testing.T
	site   *providertest.Site
	server *sshd.Server
	own    *v1.Credential
}

func newFixture(t *testing.T) *fixture {
	t.Parallel()
	own := &v1.Credential{CredentialId: providers.OwnCredential}
	own.PrivateKey, _ = secrets.NewSSHKey()
	own.PublicKey, _ = secrets.SSHPublicKey(own.GetPrivateKey())
	server := sshd.Start(t, own.GetPublicKey())
	f := &fixture{t: t, site: &providertest.Site{Credentials: []*v1.Credential{own}}, server: server, own: own}
	own.Username = f.server.User
	f.Host = &Host{Machine: &v1.Machine{MachineId: "m", Spec: &v1.MachineSpec{SshEndpoint: f.server.Addr}}, Site: f.site}
	return f
}

// tap is an output that calls a function once it has something.
type tap struct {
	data  []byte
	first func()
}

func (o *tap) Write(data []byte) (int, error) {
	o.data = append(o.data, data...)
	if o.first != nil && len(o.data) > 0 {
		o.first()
		o.first = nil
	}
	return len(data), nil
}

func commandTo(script string, stdout, stderr *tap) providers.Command {
	return providers.Command{
		Script: script,
		Stdout: providers.Output{Writer: stdout, Skip: int64(len(stdout.data))},
		Stderr: providers.Output{Writer: stderr, Skip: int64(len(stderr.data))},
	}
}

func (f *fixture) write(name string, content []byte) {
	if err := os.WriteFile(filepath.Join(f.server.Home(), name), content, 0o600); err != nil {
		f.t.Error(err)
	}
}

const untilReleased = "until [ -e released ]; do sleep 0.1; done"

func TestOutputIsLiveApartAndIntact(t *testing.T) {
	f := newFixture(t)
	binary := make([]byte, 1<<20)
	_, _ = rand.Read(binary)
	f.write("binary", binary)
	f.write(".bashrc", []byte("echo chatter; echo chatter >&2\n"))
	// The command ends only if its first output arrives while it runs. It also leaves a daemon behind.
	stdout := &tap{}
	stderr := &tap{first: func() { f.write("released", nil) }}
	const script = `printf '%s' "it's \$x" >&2; ` + untilReleased + "; cat binary; sleep 5 & exit 255"
	code, err := f.Run(t.Context(), providertest.NewJob(), commandTo(script, stdout, stderr))
	if code != 255 || err != nil || !bytes.Equal(stdout.data, binary) || string(stderr.data) != "it's $x" {
		t.Fatalf("got %d, %v, %d bytes, %q", code, err, len(stdout.data), stderr.data)
	}
}

func TestACutConnectionNeitherRepeatsNorLosesAnything(t *testing.T) {
	f := newFixture(t)
	link := proxy.Start(t, f.server.Addr)
	f.Machine.Spec.SshEndpoint = link.Addr
	stdout := &tap{first: func() {
		link.Cut()
		f.write("released", nil)
	}}
	const script = "echo x >>starts; echo one; " + untilReleased + "; cat starts"
	code, err := f.Run(t.Context(), providertest.NewJob(), commandTo(script, stdout, &tap{}))
	if code != 0 || err != nil || string(stdout.data) != "one\nx\n" {
		t.Fatalf("got %d, %v, %q", code, err, stdout.data)
	}
}

func TestAnOutcomeThatCannotBeLearnedIsUnknown(t *testing.T) {
	for name, lose := range map[string]func(*fixture, *providertest.Job){
		"the host rebooted":  func(_ *fixture, job *providertest.Job) { job.Checkpoints[startedIn] = "an earlier boot" },
		"the record is gone": func(f *fixture, _ *providertest.Job) { os.RemoveAll(f.server.Home() + "/.metalrun") },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			job := providertest.NewJob()
			ctx, crash := context.WithCancel(t.Context())
			defer crash()
			const script = "echo x >>starts; echo $$; exec sleep 60"
			stdout := &tap{first: crash}
			_, _ = f.Run(ctx, job, commandTo(script, stdout, &tap{}))
			if pid, err := strconv.Atoi(strings.TrimSpace(string(stdout.data))); err == nil {
				defer func() { _ = syscall.Kill(pid, syscall.SIGKILL) }()
			}
			lose(f, job)
			_, err := f.Run(t.Context(), job, commandTo(script, stdout, &tap{}))
			starts, _ := os.ReadFile(f.server.Home() + "/starts")
			if !errors.Is(err, providers.ErrOutcomeUnknown) || string(starts) != "x\n" {
				t.Fatalf("got %v, with the starts %q", err, starts)
			}
		})
	}
}

func TestAStopPreventsALateStart(t *testing.T) {
	f := newFixture(t)
	job := providertest.NewJob()
	job.Checkpoints[startedIn], _ = f.BootID(t.Context())
	stdout := &tap{}
	if err := f.Stop(t.Context(), job, commandTo("echo ran", stdout, &tap{})); err != nil {
		t.Fatal(err)
	}
	if _, err := f.Run(t.Context(), job, commandTo("echo ran", stdout, &tap{})); err == nil || len(stdout.data) > 0 {
		t.Fatalf("got %v, %q", err, stdout.data)
	}
}

func TestHostKeys(t *testing.T) {
	for name, c := range map[string]struct {
		pinned func(*fixture) string
		want   error
	}{
		"first use":     {nil, nil},
		"pinned ecdsa":  {func(f *fixture) string { return f.server.HostKey("ecdsa") }, nil},
		"another's key": {func(f *fixture) string { return f.own.GetPublicKey() }, providers.ErrPinChanged},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			want := f.server.HostKey("ed25519")
			if c.pinned != nil {
				want = c.pinned(f)
				_ = f.site.Trust(t.Context(), "ssh:m", want)
			}
			_, err := f.BootID(t.Context())
			if pinned, _ := f.site.Pinned(t.Context(), "ssh:m"); !errors.Is(err, c.want) || pinned != want {
				t.Fatalf("got %v, with the pin %q", err, pinned)
			}
		})
	}
}

func TestJumpHostsWithAnAgent(t *testing.T) {
	f := newFixture(t)
	keys := agent.NewKeyring()
	public, private, _ := ed25519.GenerateKey(nil)
	publicKey, _ := ssh.NewPublicKey(public)
	f.AgentSocket = fmt.Sprint("@metalrun-agent-", rand.Text())
	listener, err := net.Listen("unix", f.AgentSocket)
	if err := errors.Join(err, keys.Add(agent.AddedKey{PrivateKey: private})); err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go func() { _ = agent.ServeAgent(keys, conn) }()
		}
	}()
	first := sshd.Start(t, string(ssh.MarshalAuthorizedKey(publicKey)))
	second := sshd.Start(t, f.own.GetPublicKey())
	f.site.Credentials = append(f.site.Credentials, &v1.Credential{CredentialId: "agent", Username: first.User, SshAgent: true})
	f.Machine.Spec.SshJumpHosts = []*v1.JumpHost{{Endpoint: first.Addr, CredentialRef: "agent"}, {Endpoint: second.Addr}}

	if _, err := f.BootID(t.Context()); err != nil {
		t.Fatal(err)
	}
	if err := f.Ping(t.Context()); err != nil {
		t.Fatal(err)
	}
	if pinned, _ := f.site.Pinned(t.Context(), "jump:"+second.Addr); pinned != second.HostKey("ed25519") {
		t.Errorf("the second hop's pin is %q", pinned)
	}
	f.Machine.Spec.SshJumpHosts[0].CredentialRef = ""
	_, err = f.BootID(t.Context())
	if !errors.Is(err, providers.ErrLoginRefused) || !strings.Contains(err.Error(), "check credential metalrun") {
		t.Errorf("with the wrong key: %v", err)
	}
}

func TestASilentServerDoesNotOutlastTheContext(t *testing.T) {
	f := newFixture(t)
	silent, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	f.Machine.Spec.SshEndpoint = silent.Addr().String()
	f.Machine.Spec.SshJumpHosts = []*v1.JumpHost{{Endpoint: f.server.Addr}}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Second)
	defer cancel()
	if _, err := f.BootID(ctx); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("got %v", err)
	}
}
