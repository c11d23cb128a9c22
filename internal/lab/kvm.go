package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/metalrun/metalrun/internal/lab/subprocess"
)

// firmwareLimit is how long firmware may take to look for a boot device. Under KVM that takes about a
// second, and any slower KVM is no gain over emulation.
const firmwareLimit = 15 * time.Second

var kvmArguments = []string{"-accel", "kvm", "-cpu", "host"}

// WhyNotKVM says why machines are emulated, or returns nil if they run on KVM. That /dev/kvm opens proves
// little: under nested virtualisation, firmware often dies in it.
var WhyNotKVM = sync.OnceValue(func() error {
	if err := unix.Access("/dev/kvm", unix.R_OK|unix.W_OK); err != nil {
		return fmt.Errorf("/dev/kvm: %w", err)
	}
	return tryFirmware(kvmArguments, firmwareLimit)
})

// tryFirmware runs each firmware in a machine with nothing to boot, until it says so.
func tryFirmware(accelerator []string, limit time.Duration) error {
	dir, err := os.MkdirTemp("", "metalrun-firmware")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	for _, firmware := range []struct {
		name, says string
		arguments  []string
	}{
		{"UEFI", "BdsDxe", uefiArguments(blankUEFIVariables + ",snapshot=on")},
		{"BIOS", "No bootable device", biosArguments},
	} {
		console := filepath.Join(dir, firmware.name)
		log := filepath.Join(dir, "qemu.log")
		cmd := exec.Command(qemuProgram, "-M", "q35", "-nodefaults", "-display", "none", "-no-reboot", "-serial", "file:"+console)
		cmd.Args = append(cmd.Args, accelerator...)
		cmd.Args = append(cmd.Args, firmware.arguments...)
		if err := awaitConsole(cmd, console, log, firmware.says, limit); err != nil {
			return fmt.Errorf("%s firmware does not run under it: %w", firmware.name, err)
		}
	}
	return nil
}

// awaitConsole runs QEMU until its serial console has a text. Its error is one line.
func awaitConsole(cmd *exec.Cmd, console, log, text string, limit time.Duration) error {
	qemu, err := subprocess.Start(cmd, log)
	if err != nil {
		return err
	}
	defer qemu.Stop(syscall.SIGKILL)
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	defer cancel()
	err = qemu.Await(ctx, func() error {
		said, _ := os.ReadFile(console) // it may not exist yet
		if strings.Contains(string(said), text) {
			return nil
		}
		if kvmFailure.MatchString(subprocess.Tail(log)) {
			cancel()
		}
		return errors.New("no word from the firmware")
	})
	if err == nil {
		return nil
	}
	complaints := subprocess.Tail(log)
	if line := kvmFailure.FindString(complaints); line != "" {
		return errors.New(line)
	}
	if !qemu.Running() {
		return fmt.Errorf("QEMU ended: %s", strings.Join(strings.Fields(complaints), " "))
	}
	return fmt.Errorf("it did not look for a boot device within %s", limit)
}
