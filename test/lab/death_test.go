//go:build lab

package lab_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/metalrun/metalrun/internal/lab"
	"github.com/metalrun/metalrun/test/harness"
)

func TestAVMThatDiesIsReportedWithItsLastOutput(t *testing.T) {
	for want, signal := range map[string]syscall.Signal{
		"ended (signal: killed)": syscall.SIGKILL,
		"stopped by a signal":    syscall.SIGSTOP,
		"found nothing to boot":  syscall.SIGCONT,
	} {
		t.Run(want, func(t *testing.T) {
			site := harness.New(t)
			died, onDeath := context.WithCancelCause(site.Ctx)
			defer onDeath(nil)
			network := harness.Must(lab.NewNetwork())(t)
			m := harness.Must(network.NewMachine(lab.Spec{ID: "m", Disks: 1, OnDeath: onDeath}, site.Dir))(t)
			defer m.Close()
			site.OK(m.PowerOn())
			site.Until("the firmware speaks", func() bool { return strings.Contains(m.ConsoleTail(), "iPXE") })

			pid := harness.Must(exec.Command("pgrep", "-P", strconv.Itoa(os.Getpid()), "-f", m.MAC.String()).Output())(t)
			number := harness.Must(strconv.Atoi(strings.TrimSpace(string(pid))))(t)
			site.OK(syscall.Kill(number, signal))
			<-died.Done()
			harness.Contains(t, fmt.Sprint(context.Cause(died)), "the VM m has died", want, "iPXE")
		})
	}
}
