package lab

import (
	"fmt"
	"os"
	"regexp"
	"strings"
	"time"

	"github.com/metalrun/metalrun/internal/lab/subprocess"
)

var (
	// kvmFailure is what QEMU prints before it pauses a guest for good.
	kvmFailure = regexp.MustCompile(`KVM(:| internal error).*|error: kvm run failed.*`)
	// deadGuest is what a guest says last when it will never go on.
	deadGuest = regexp.MustCompile(`Kernel panic - .*|X64 Exception Type.*`)
	// nothingToBoot is where each firmware ends up when all its boot devices have failed.
	nothingToBoot = regexp.MustCompile(`No bootable device|UEFI Interactive Shell`)
)

// watch follows one boot. It restarts a machine that reboots, and reports one that dies.
func (m *Machine) watch(qemu *subprocess.Process, consoleStart int) {
	ended := make(chan error, 1)
	go func() { ended <- qemu.Failure() }()
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		select {
		case err := <-ended:
			m.afterBoot(qemu, err)
			return
		case <-tick.C:
			if cause := m.signOfDeath(consoleStart); cause != "" {
				m.fail(cause)
				return
			}
		}
	}
}

// signOfDeath looks for a guest that has died while QEMU goes on.
func (m *Machine) signOfDeath(consoleStart int) string {
	log := subprocess.Tail(m.qemuLog())
	if kvmFailure.MatchString(log) || strings.Contains(log, `"event": "STOP"`) {
		return "QEMU has paused it:\n" + log
	}
	console, _ := os.ReadFile(m.ConsolePath()) // QEMU may not have made it yet
	console = console[min(consoleStart, len(console)):]
	if !m.Unplugged && nothingToBoot.Match(console) {
		return "its firmware found nothing to boot"
	}
	return string(deadGuest.Find(console))
}

// afterBoot acts on the end of QEMU, whose cause is nil if the power was cut.
func (m *Machine) afterBoot(qemu *subprocess.Process, cause error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if cause == nil || m.qemu != qemu {
		return
	}
	log := subprocess.Tail(m.qemuLog())
	switch {
	case strings.Contains(log, "guest-reset"):
		m.powerOff()
		if err := m.boot(); err != nil {
			m.fail(err.Error())
		}
	case strings.Contains(log, "guest-shutdown"):
		m.powerOff()
	default:
		m.fail(cause.Error())
	}
}

// fail reports the death of the boot that is under way, once.
func (m *Machine) fail(cause string) {
	if m.OnDeath == nil || m.reportedDead.Swap(true) {
		return
	}
	m.OnDeath(fmt.Errorf("the VM %s has died: %s\nThe end of its console:\n%s", m.ID, strings.TrimSpace(cause), m.ConsoleTail()))
}

var terminalCodes = regexp.MustCompile(`\x1b(\[[0-9;=?]*[A-Za-z]|c)|[\x00-\x08\x0b-\x1f]`)

// ConsoleTail is the end of the serial console, without the codes that would clear a reader's terminal.
func (m *Machine) ConsoleTail() string {
	return terminalCodes.ReplaceAllString(subprocess.Tail(m.ConsolePath()), "")
}
