package image_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"os"
	"regexp"
	"runtime/pprof"
	"syscall"
	"testing"
	"time"

	"github.com/metalrun/metalrun/internal/installer"
	"github.com/metalrun/metalrun/test/stubapi"
)

// TestMain is also the installer, in a process of its own so that its memory can be measured.
func TestMain(m *testing.M) {
	if len(os.Args) == 6 && os.Args[1] == "install" {
		if err := install(os.Args[2], os.Args[3], os.Args[4], os.Args[5]); err != nil {
			log.Fatal(err)
		}
		return
	}
	m.Run()
}

// install does all that the installer does once its network is up, and prints its seconds and its peak memory in KiB.
// With INSTALLER_PROFILE set, it writes a CPU profile to that file.
func install(edge, token, pin, disk string) error {
	if path := os.Getenv("INSTALLER_PROFILE"); path != "" {
		profile, err := os.Create(path)
		if err != nil {
			return err
		}
		if err := pprof.StartCPUProfile(profile); err != nil {
			return err
		}
		defer pprof.StopCPUProfile()
	}
	machine := stubapi.Machine{Disk: disk, OpenFlags: syscall.O_DIRECT}
	agent := &installer.Installer{Edge: edge, Token: token, Pin: pin, Machine: machine, Console: io.Discard}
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
