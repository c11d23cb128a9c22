// Package netns moves a program into a network namespace of its own, which has no route out.
package netns

import (
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"runtime"
	"syscall"

	"github.com/vishvananda/netlink"
)

// outerEnv holds the namespace that the first run was in.
const outerEnv = "METALRUN_OUTER_NETNS"

// Inside reports whether this process is the second run that Enter makes, or a child of it.
func Inside() bool {
	own, err := os.Readlink("/proc/self/ns/net")
	outer := os.Getenv(outerEnv)
	return err == nil && outer != "" && outer != own
}

// Enter runs this program again in a new namespace, and exits with it. In that second run it returns,
// with loopback up and files open as descriptors from 3.
func Enter(files ...*os.File) error {
	if Inside() {
		if err := netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "lo"}}); err != nil {
			return restricted(err)
		}
		return nil
	}
	own, err := os.Readlink("/proc/self/ns/net")
	if err != nil {
		return err
	}
	self, err := os.Executable()
	if err != nil {
		return err
	}
	cmd := exec.Command(self, os.Args[1:]...)
	cmd.Env = append(os.Environ(), outerEnv+"="+own)
	cmd.Stdin = os.Stdin
	cmd.Stdout = os.Stdout
	cmd.Stderr = os.Stderr
	cmd.ExtraFiles = files
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Pdeathsig: syscall.SIGTERM}
	if os.Geteuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}

	runtime.LockOSThread() // for Pdeathsig
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	if err := cmd.Start(); err != nil {
		return restricted(err)
	}
	go func() {
		for received := range signals {
			_ = cmd.Process.Signal(received)
		}
	}()
	if err := cmd.Wait(); err != nil {
		os.Exit(max(cmd.ProcessState.ExitCode(), 1))
	}
	os.Exit(0)
	return nil
}

func restricted(err error) error {
	return fmt.Errorf("make a network namespace: %w; this system restricts them, so run this with sudo", err)
}
