package harness

import (
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/metalrun/metalrun/internal/lab/netns"
	"github.com/metalrun/metalrun/internal/lab/subprocess"
	"github.com/metalrun/metalrun/internal/lab/subprocess/subprocesstest"
)

// Kea runs Debian's kea-dhcp4 and its control agent with a Dhcp4 config's members, and returns the
// agent's URL. It must be called inside a network namespace.
func (s *Site) Kea(members string) string {
	s.Helper()
	if !netns.Inside() {
		s.Fatal("DHCP may run only in a network namespace of the test's own")
	}
	dir := Must(os.MkdirTemp("", "kea"))(s) // short enough for a socket's path
	s.Cleanup(func() { os.RemoveAll(dir) })
	s.OK(os.Chmod(dir, 0o750))
	socket := fmt.Sprintf(`{"socket-type": "unix", "socket-name": "%s/socket"}`, dir)
	port := Must(subprocess.FreePort())(s)
	url := fmt.Sprintf("http://127.0.0.1:%d/", port)

	for _, program := range [][2]string{
		{"kea-dhcp4", fmt.Sprintf(`{"Dhcp4": {"control-socket": %s, "lease-database": {"type": "memfile", "persist": false}, "match-client-id": false, %s}}`, socket, members)},
		{"kea-ctrl-agent", fmt.Sprintf(`{"Control-agent": {"http-host": "127.0.0.1", "http-port": %d, "control-sockets": {"dhcp4": %s}}}`, port, socket)},
	} {
		cmd, log := exec.Command("/usr/sbin/"+program[0], "-c", s.File(program[0]+".json", program[1])), filepath.Join(s.Dir, program[0]+".log")
		cmd.Env = []string{"KEA_PIDFILE_DIR=" + dir, "KEA_LOCKFILE_DIR=" + dir, "KEA_CONTROL_SOCKET_DIR=" + dir}
		subprocesstest.Start(s, cmd, log)
		s.Cleanup(func() {
			if s.Failed() {
				s.Logf("%s:\n%s", program[0], subprocess.Tail(log))
			}
		})
	}
	s.Until("Kea answers", func() bool { return strings.Contains(KeaCommand(url, "config-get", "{}"), `"Dhcp4"`) })
	return url
}

// KeaCommand sends a command as an operator would, and returns the reply or the error's text.
func KeaCommand(url, command, arguments string) string {
	resp, err := web.Post(url, "application/json", strings.NewReader(fmt.Sprintf(`{"command": %q, "service": ["dhcp4"], "arguments": %s}`, command, arguments)))
	if err != nil {
		return err.Error()
	}
	defer resp.Body.Close()
	reply, _ := io.ReadAll(resp.Body)
	return string(reply)
}
