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

	dhcp4 := fmt.Sprintf(`{"Dhcp4": {"control-socket": %s, "lease-database": {"type": "memfile", "persist": false}, `+
		`"match-client-id": false, %s}}`, socket, members)
	agent := fmt.Sprintf(`{"Control-agent": {"http-host": "127.0.0.1", "http-port": %d, `+
		`"control-sockets": {"dhcp4": %s}}}`, port, socket)
	for _, program := range []struct{ name, config string }{{"kea-dhcp4", dhcp4}, {"kea-ctrl-agent", agent}} {
		configPath := s.File(program.name+".json", program.config)
		cmd := exec.Command("/usr/sbin/"+program.name, "-c", configPath)
		log := filepath.Join(s.Dir, program.name+".log")
		cmd.Env = []string{"KEA_PIDFILE_DIR=" + dir, "KEA_LOCKFILE_DIR=" + dir, "KEA_CONTROL_SOCKET_DIR=" + dir}
		subprocesstest.Start(s, cmd, log)
		s.Cleanup(func() {
			if s.Failed() {
				s.Logf("%s:\n%s", program.name, subprocess.Tail(log))
			}
		})
	}
	s.Until("Kea answers", func() bool { return strings.Contains(KeaCommand(url, "config-get", "{}"), `"Dhcp4"`) })
	return url
}

// KeaCommand sends a command as an operator would, and returns the reply or the error's text.
func KeaCommand(url, command, arguments string) string {
	body := fmt.Sprintf(`{"command": %q, "service": ["dhcp4"], "arguments": %s}`, command, arguments)
	resp, err := web.Post(url, "application/json", strings.NewReader(body))
	if err != nil {
		return err.Error()
	}
	defer resp.Body.Close()
	reply, _ := io.ReadAll(resp.Body)
	return string(reply)
}
