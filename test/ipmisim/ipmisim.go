// Package ipmisim runs OpenIPMI's simulated BMC on loopback. It has cipher suite 3, and not 17.
package ipmisim

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/metalrun/metalrun/internal/lab/subprocess"
	"github.com/metalrun/metalrun/internal/lab/subprocess/subprocesstest"
)

// The login that it takes.
const (
	Username = "admin"
	Password = "secret"
	// Operator has the same password, and is no administrator.
	Operator = "operator"
)

// Start runs a BMC with four sessions, and returns its bmc_endpoint. The shell script is its machine: it
// runs in dir, as "0x20 get power" or "0x20 set boot pxe", and answers a get with "power:1".
func Start(t testing.TB, dir, script string) string {
	t.Helper()
	return start(t, dir, script, "")
}

// StartWithSerial is Start with a serial port behind Serial over LAN, which answers each line.
func StartWithSerial(t testing.TB, dir, script string, answer func(line string) string) string {
	t.Helper()
	port, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { port.Close() })
	go func() {
		for {
			conn, err := port.Accept()
			if err != nil {
				return
			}
			go answerLines(conn, answer)
		}
	}()
	return start(t, dir, script, fmt.Sprintf(`sol "tcp:%s" 115200`, port.Addr()))
}

func answerLines(conn net.Conn, answer func(line string) string) {
	defer conn.Close()
	lines := bufio.NewScanner(conn)
	for lines.Scan() {
		fmt.Fprintln(conn, answer(lines.Text()))
	}
}

func start(t testing.TB, dir, script, serial string) string {
	t.Helper()
	port, err := subprocess.FreePort()
	if err != nil {
		t.Fatal(err)
	}
	for name, content := range map[string]string{
		"chassis": `cd "$(dirname "$0")"` + "\n" + script,
		"emu":     "mc_setbmc 0x20\nmc_add 0x20 0 no-device-sdrs 0x23 9 8 0x9f 0x1291 0xf02\nmc_enable 0x20\n",
		"conf": fmt.Sprintf(`name "sim"
			set_working_mc 0x20
			startlan 1
				addr 127.0.0.1 %d
				priv_limit admin
				guid 0123456789abcdef0123456789abcdef
			endlan
			chassis_control "sh %s/chassis 0x20"
			user 2 true %q %q admin 4 md5
			user 3 true %q %q operator 4 md5
			%s
		`, port, dir, Username, Password, Operator, Password, serial),
	} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	cmd := exec.Command("ipmi_sim", "-n", "-c", dir+"/conf", "-f", dir+"/emu", "-s", dir)
	sim := subprocesstest.Start(t, cmd, dir+"/log")
	err = sim.Await(t.Context(), func() error {
		sockets, _ := os.ReadFile("/proc/net/udp")
		if !bytes.Contains(sockets, fmt.Appendf(nil, "0100007F:%04X", port)) {
			return errors.New("not listening")
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return fmt.Sprint("ipmi://127.0.0.1:", port)
}
