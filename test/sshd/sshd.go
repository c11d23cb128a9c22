// Package sshd runs OpenSSH's server on loopback, for the user who runs the tests.
package sshd

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"strings"
	"testing"

	"github.com/metalrun/metalrun/internal/lab/subprocess"
	"github.com/metalrun/metalrun/internal/lab/subprocess/subprocesstest"
	"github.com/metalrun/metalrun/internal/text/shell"
)

// Server is a running sshd.
type Server struct {
	Addr, User string
	dir        string
}

// Start runs a server with an ed25519 and an ECDSA host key, which lets one public key in.
func Start(t testing.TB, authorizedKey string) *Server {
	t.Helper()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	port, err := subprocess.FreePort()
	check(err)
	account, err := user.Current()
	check(err)
	s := &Server{Addr: fmt.Sprint("127.0.0.1:", port), User: account.Username, dir: t.TempDir()}
	check(os.WriteFile(s.dir+"/authorized", []byte(authorizedKey+"\n"), 0o600))
	// A test must never bring down the host that it runs on.
	check(os.Mkdir(s.dir+"/bin", 0o700))
	stub := "#!/bin/sh\necho \"${0##*/} $*\" >>" + shell.Quote(s.dir+"/orders") + "\n"
	for _, program := range []string{"systemctl", "poweroff", "reboot"} {
		check(os.WriteFile(s.dir+"/bin/"+program, []byte(stub), 0o700))
	}
	if os.Geteuid() != 0 {
		// The real one would reset PATH.
		check(os.WriteFile(s.dir+"/bin/sudo", []byte("#!/bin/sh\nshift\nexec \"$@\"\n"), 0o700))
	}
	args := []string{"-D", "-e", "-f", "/dev/null"}
	for _, kind := range []string{"ed25519", "ecdsa"} {
		check(exec.Command("ssh-keygen", "-q", "-t", kind, "-N", "", "-C", "", "-f", s.dir+"/"+kind).Run())
		args = append(args, "-h", s.dir+"/"+kind)
	}
	for _, option := range []string{
		"ListenAddress=" + s.Addr, "AuthorizedKeysFile=" + s.dir + "/authorized", "StrictModes=no", "PidFile=none",
		"PasswordAuthentication=no", "KbdInteractiveAuthentication=no", "MaxStartups=100",
		// The user's own home and login files stay out of it.
		"SetEnv=HOME=" + s.dir + " PATH=" + s.dir + "/bin:/usr/local/bin:/usr/bin:/bin",
	} {
		args = append(args, "-o", option)
	}
	if os.Geteuid() == 0 {
		check(os.MkdirAll("/run/sshd", 0o755))
	}
	process := subprocesstest.Start(t, exec.Command("/usr/sbin/sshd", args...), s.dir+"/log")
	check(process.Await(t.Context(), func() error {
		conn, err := net.Dial("tcp", s.Addr)
		if err != nil {
			return err
		}
		return conn.Close()
	}))
	return s
}

// Home is the home folder of logins.
func (s *Server) Home() string { return s.dir }

// HostKey returns the public host key of a kind, "ed25519" or "ecdsa".
func (s *Server) HostKey(kind string) string {
	text, _ := os.ReadFile(s.dir + "/" + kind + ".pub")
	return strings.TrimSpace(string(text))
}

// Orders returns the calls of systemctl, poweroff and reboot, which do nothing else here.
func (s *Server) Orders() string {
	text, _ := os.ReadFile(s.dir + "/orders")
	return string(text)
}
