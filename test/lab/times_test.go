//go:build lab

package lab_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab"
	"github.com/metalrun/metalrun/test/harness"
)

// phases each end with the first line of the log that has one of some texts.
var phases = []struct {
	name   string
	endsAt []string
}{
	{"checks, and loading the installer", []string{"asking the OS to shut down", "stopping the OS"}},
	{"from the old OS to the installer", []string{"this is machine"}},
	{"writing the image", []string{"wrote image"}},
	{"from the installer to SSH", []string{"SSH answers"}},
	{"the rest of cloud-init", []string{"the OS is up"}},
}

// TestRepaveTimes prints the time of a repave of a running machine, both ways. It does not run beside other tests.
func TestRepaveTimes(t *testing.T) {
	r := startRack(t)
	r.restartExecutor(emulatedBoot)
	m := r.add(lab.Spec{ID: "timed", UEFI: true, Disks: 1})
	plan := r.patientPlan(lab.ImageID)
	repaveOnce := func(fast bool) (times []time.Duration, firmwareBoots int) {
		before := m.FirmwareBoots()
		run := harness.Must(r.StartRun(r.Ctx, &v1.StartRunRequest{MachineId: m.ID, Type: "REPAVE", PlanId: plan, Fast: fast}))(t)
		return r.phaseTimes(r.Succeeds(run)), m.FirmwareBoots() - before
	}
	m.repaveFast(lab.ImageID).succeeds(1)
	usual, usualBoots := repaveOnce(false)
	fast, fastBoots := repaveOnce(true)

	table := fmt.Sprintf("%-36s %7s %7s\n", "seconds", "usual", "fast")
	for i := range usual {
		name := "the whole run"
		if i < len(phases) {
			name = phases[i].name
		}
		table += fmt.Sprintf("%-36s %7.1f %7.1f\n", name, usual[i].Seconds(), fast[i].Seconds())
	}
	t.Logf("\n%s%-36s %7d %7d", table, "firmware boots", usualBoots, fastBoots)
	if usualBoots != 2 || fastBoots != 0 {
		t.Error("want 2 firmware boots, and none")
	}
}

// phaseTimes returns that of each phase of a run that has ended, and then that of the whole.
func (r *rack) phaseTimes(run *v1.Run) []time.Duration {
	var times []time.Duration
	began := run.GetCreatedAt().AsTime()
	for chunk, err := range r.Logs(r.Ctx, run.GetRunId()) {
		r.OK(err)
		for _, text := range phases[min(len(times), len(phases)-1)].endsAt {
			if len(times) < len(phases) && strings.Contains(string(chunk.GetData()), text) {
				times = append(times, chunk.GetTs().AsTime().Sub(began))
				began = chunk.GetTs().AsTime()
			}
		}
	}
	if len(times) < len(phases) {
		r.Fatalf("the log shows no end of %q:\n%s", phases[len(times)].name, r.LogText(run, ""))
	}
	return append(times, run.GetFinishedAt().AsTime().Sub(run.GetCreatedAt().AsTime()))
}
