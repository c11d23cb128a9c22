package share_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"regexp"
	"syscall"
	"testing"
	"time"

	"github.com/metalrun/metalrun/internal/installer"
	"github.com/metalrun/metalrun/test/stubapi"
)

// TestMain is also each installer.
func TestMain(m *testing.M) {
	if len(os.Args) == 5 && os.Args[1] == "install" {
		if err := install(os.Args[2], os.Args[3], os.Args[4]); err != nil {
			log.Fatal(err)
		}
		return
	}
	enterNamespace()
	m.Run()
}

// install waits for its input to end, and then does all that the installer does once its network is up. It prints its
// seconds and its peak memory in KiB.
func install(token, pin, disk string) error {
	if _, err := io.ReadAll(os.Stdin); err != nil {
		return err
	}
	machine := stubapi.Machine{Disk: disk, OpenFlags: syscall.O_DIRECT}
	agent := &installer.Installer{Edge: edgeAddr, Token: token, Pin: pin, Machine: machine, Console: os.Stderr}
	began := time.Now()
	if err := agent.Run(context.Background()); err != nil {
		return err
	}
	took := time.Since(began)
	status, err := os.ReadFile("/proc/self/status")
	if err != nil {
		return err
	}
	fmt.Printf("%f %s\n", took.Seconds(), regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1])
	return nil
}
