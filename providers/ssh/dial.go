// Package ssh acts on a machine through its OS. It needs sshd, a POSIX shell and the basic utilities
// there, and sudo with no password for what must be done as root.
package ssh

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/crypto/ssh/agent"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
)

// Config is the "ssh" part of a provider's settings.
type Config struct {
	// AgentSocket is the SSH agent for credentials with ssh_agent. It defaults to $SSH_AUTH_SOCK.
	AgentSocket string `yaml:"agent_socket"`
	// WorkDir is where commands keep their output on the host. It defaults to .metalrun in the login's home.
	WorkDir string `yaml:"work_dir"`
}

// Host is the OS of one machine.
type Host struct {
	Config
	Machine *v1.Machine
	Site    providers.Site
	// Users, if set, is asked when every login was refused and the machine's status names no user.
	Users UserFinder
}

// A UserFinder knows who has the keys of an OS that its provider installed.
type UserFinder interface {
	// InstalledUser returns "" if the provider has installed none.
	InstalledUser(ctx context.Context) (string, error)
}

const (
	handshakeTimeout = 30 * time.Second
	keepAlive        = 10 * time.Second
)

// dialer opens a connection, directly or through a jump host.
type dialer func(ctx context.Context, network, addr string) (net.Conn, error)

// connect logs in to the machine. The connection and every hop to it close when ctx ends.
func (h *Host) connect(ctx context.Context) (*ssh.Client, error) {
	dial, addr, err := h.route(ctx)
	if err != nil {
		return nil, err
	}
	// An OS that metalrun installed knows its key. Any other is likelier to know the operator's.
	ids := []string{h.Machine.GetSpec().GetSshCredentialRef(), providers.OwnCredential}
	if h.Machine.GetStatus().GetOs() != nil {
		slices.Reverse(ids)
	}
	peer := providers.SSHPeer(h.Machine.GetMachineId())
	ownUser := h.Machine.GetStatus().GetOs().GetSshUser()
	client, refusal := h.loginAs(ctx, dial, addr, peer, ownUser, ids...)
	if !errors.Is(refusal, providers.ErrLoginRefused) || ownUser != "" || h.Users == nil {
		return client, refusal
	}

	ownUser, err = h.Users.InstalledUser(ctx)
	if err != nil {
		// The refusal is not wrapped, because it is not certain.
		return nil, fmt.Errorf("%s, and the provider did not say which user it made: %w", refusal.Error(), err)
	}
	if ownUser == "" {
		return nil, refusal
	}
	client, err = h.loginAs(ctx, dial, addr, peer, ownUser, providers.OwnCredential)
	if errors.Is(err, providers.ErrLoginRefused) {
		return nil, refusal // it names every credential
	}
	return client, err
}

// route logs in to the jump hosts, and returns the way to the machine's address.
func (h *Host) route(ctx context.Context) (dial dialer, addr string, err error) {
	dial = (&net.Dialer{Timeout: 10 * time.Second}).DialContext
	for _, hop := range h.Machine.GetSpec().GetSshJumpHosts() {
		addr, err = providers.ParseSSHEndpoint(hop.GetEndpoint())
		if err != nil {
			return nil, "", err
		}
		credentialID := cmp.Or(hop.GetCredentialRef(), providers.OwnCredential)
		jump, err := h.login(ctx, dial, addr, providers.JumpPeer(addr), credentialID)
		if err != nil {
			return nil, "", fmt.Errorf("jump host: %w", err)
		}
		dial = jump.DialContext
	}
	addr, err = providers.ParseSSHEndpoint(h.Machine.GetSpec().GetSshEndpoint())
	return dial, addr, err
}

// login tries each credential in turn, as the user that it names.
func (h *Host) login(ctx context.Context, dial dialer, addr, peer string, credentialIDs ...string) (*ssh.Client, error) {
	return h.loginAs(ctx, dial, addr, peer, "", credentialIDs...)
}

// loginAs is login with another user for metalrun's own credential, unless ownUser is "".
func (h *Host) loginAs(ctx context.Context, dial dialer, addr, peer, ownUser string, credentialIDs ...string) (*ssh.Client, error) {
	credentialIDs = slices.DeleteFunc(slices.Compact(credentialIDs), func(id string) bool { return id == "" })
	config := &ssh.ClientConfig{HostKeyCallback: func(_ string, _ net.Addr, key ssh.PublicKey) error {
		return h.Site.Trust(ctx, peer, strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key))))
	}}
	pinned, err := h.Site.Pinned(ctx, peer)
	if err != nil {
		return nil, err
	}
	config.HostKeyAlgorithms = hostKeyAlgorithms(pinned)

	for _, id := range credentialIDs {
		credential, err := h.Site.Credential(ctx, id)
		if err != nil {
			return nil, err
		}
		config.User = credential.GetUsername()
		if id == providers.OwnCredential {
			config.User = cmp.Or(ownUser, config.User)
		}
		config.Auth, err = h.authMethods(ctx, credential)
		if err != nil {
			return nil, fmt.Errorf("credential %s: %w", id, err)
		}
		client, err := handshake(ctx, dial, addr, config)
		if err == nil || !strings.Contains(err.Error(), "unable to authenticate") {
			return client, err
		}
	}
	return nil, fmt.Errorf("SSH at %s %w; check credential %s", addr, providers.ErrLoginRefused, strings.Join(credentialIDs, " or "))
}

// hostKeyAlgorithms asks first for the kind of key that is pinned, since a host has several.
func hostKeyAlgorithms(pinned string) []string {
	kind, _, _ := strings.Cut(pinned, " ")
	first := []string{cmp.Or(kind, ssh.KeyAlgoED25519)}
	if kind == ssh.KeyAlgoRSA {
		first = nil
	}
	return append(first,
		ssh.KeyAlgoRSASHA512, ssh.KeyAlgoRSASHA256, ssh.KeyAlgoED25519,
		ssh.KeyAlgoECDSA256, ssh.KeyAlgoECDSA384, ssh.KeyAlgoECDSA521)
}

func (h *Host) authMethods(ctx context.Context, credential *v1.Credential) (methods []ssh.AuthMethod, err error) {
	var signers []ssh.Signer
	if key := credential.GetPrivateKey(); key != "" {
		signer, err := ssh.ParsePrivateKey([]byte(key))
		if err != nil {
			return nil, err
		}
		signers = append(signers, signer)
	}
	if credential.GetSshAgent() {
		socket := cmp.Or(h.AgentSocket, os.Getenv("SSH_AUTH_SOCK"))
		conn, err := new(net.Dialer).DialContext(ctx, "unix", socket)
		if err != nil {
			return nil, fmt.Errorf("reach the SSH agent (SSH_AUTH_SOCK): %w", err)
		}
		context.AfterFunc(ctx, func() { conn.Close() })
		held, err := agent.NewClient(conn).Signers()
		if err != nil {
			return nil, err
		}
		signers = append(signers, held...)
	}
	methods = append(methods, ssh.PublicKeys(signers...))
	if password := credential.GetPassword(); password != "" {
		answer := func(_, _ string, questions []string, _ []bool) ([]string, error) {
			return slices.Repeat([]string{password}, len(questions)), nil
		}
		methods = append(methods, ssh.Password(password), ssh.KeyboardInteractive(answer))
	}
	return methods, nil
}

// handshake bounds everything by closing the connection, because one through a jump host has no deadlines.
func handshake(ctx context.Context, dial dialer, addr string, config *ssh.ClientConfig) (*ssh.Client, error) {
	conn, err := dial(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	context.AfterFunc(ctx, func() { conn.Close() })
	watchdog := time.AfterFunc(handshakeTimeout, func() { conn.Close() })
	secured, channels, requests, err := ssh.NewClientConn(conn, addr, config)
	watchdog.Stop()
	if err != nil {
		return nil, err
	}
	client := ssh.NewClient(secured, channels, requests)
	go sendKeepAlives(ctx, client, watchdog)
	return client, nil
}

// sendKeepAlives lets the watchdog close a connection that has stopped answering.
func sendKeepAlives(ctx context.Context, client *ssh.Client, watchdog *time.Timer) {
	for {
		if err := loop.Pause(ctx, keepAlive, nil); err != nil {
			return
		}
		watchdog.Reset(2 * keepAlive)
		_, _, err := client.SendRequest("keepalive@openssh.com", true, nil)
		inTime := watchdog.Stop()
		if err != nil || !inTime {
			return
		}
	}
}

// Ping checks that sshd answers, and does not log in to the machine.
func (h *Host) Ping(ctx context.Context) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	dial, addr, err := h.route(ctx)
	if err != nil {
		return err
	}
	conn, err := dial(ctx, "tcp", addr)
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { conn.Close() })
	lines := bufio.NewScanner(io.LimitReader(conn, 4096))
	for lines.Scan() {
		if strings.HasPrefix(lines.Text(), "SSH-") {
			return nil
		}
	}
	return errors.New("no SSH greeting")
}
