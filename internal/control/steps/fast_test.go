package steps

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// kexecHost is a host in the installer, whose new OS answers after a kexec that works, or after a real boot.
type kexecHost struct {
	*host
	providers.FastImaging
	kexecWorks bool
}

func (kexecHost) KexecTimeout() time.Duration { return time.Minute }

func (h kexecHost) BootID(ctx context.Context) (string, error) {
	if !h.kexecWorks && h.boots == 0 {
		return "", errors.New("no route to host")
	}
	return h.host.BootID(ctx)
}

var (
	netbootSpec = &v1.Step{Kind: &v1.Step_Netboot{Netboot: &v1.SetNetboot{}}}
	fastSpec    = &v1.Step{Kind: &v1.Step_Repave{Repave: &v1.RepaveImage{Image: "os", Fast: true}}}
	rebootSpec  = &v1.Step{Kind: &v1.Step_Reboot{Reboot: &v1.Reboot{Mode: "bmc"}}}
	drainSpec   = &v1.Step{Kind: &v1.Step_Drain{Drain: &v1.Drain{}}}
)

func (h kexecHost) step(index int, plan ...*v1.Step) Step {
	run := &v1.Run{}
	for range plan {
		run.Steps = append(run.Steps, &v1.StepStatus{StartedAt: timestamppb.Now()})
	}
	can := providers.Capabilities{Power: h.host, Netboot: h.host, RemoteExec: h, FastImaging: h}
	return Step{Can: can, Run: run, Plan: &v1.Plan{Steps: plan}, Index: index}
}

func TestTheRebootOfAFastRepaveCutOffAnywhere(t *testing.T) {
	loaded := &v1.FirstBoot{ByKexec: true}
	for want, c := range map[string]struct {
		firstBoot           *v1.FirstBoot
		kexecWorks, resumed bool
		actions             []string
	}{
		"started by kexec":     {firstBoot: loaded, kexecWorks: true},
		"not answered in 1m0s": {firstBoot: loaded, actions: []string{"boot disk"}},
		"it is LILO":           {firstBoot: &v1.FirstBoot{Obstacle: "it is LILO"}, actions: []string{"boot disk"}},
		"installer is too old": {actions: []string{"boot disk"}},
		"wrote the OS has end": {firstBoot: loaded, resumed: true, actions: []string{"boot disk"}},
	} {
		t.Run(want, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				for crashAt, crashed := 1, true; crashed; crashAt++ {
					ctx, crash := context.WithCancel(t.Context())
					h := kexecHost{host: &host{on: true, crashAt: crashAt, crash: crash}, kexecWorks: c.kexecWorks}
					step := h.step(1, fastSpec, rebootSpec)
					step.Machine = &v1.Machine{Status: &v1.MachineStatus{Os: &v1.InstalledOs{FirstBoot: c.firstBoot}}}
					if c.resumed {
						step.Run.Steps[0].StartedAt = nil
					}
					job := memoryJob{host: h.host, checkpoints: map[string]string{}}
					result, err := step.Do(ctx, job)
					crashed = ctx.Err() != nil
					if crashed {
						result, err = step.Do(t.Context(), job)
					}
					crash()
					if err != nil || !slices.Equal(h.actions, c.actions) || !strings.Contains(result.Message, want) {
						t.Fatalf("cut off at %d: %v, %q, %v", crashAt, h.actions, result.Message, err)
					}
					if kept := step.ForRetry(job); kept[leftToBMC] != job.checkpoints[leftToBMC] || len(kept) == 0 {
						t.Fatalf("a retry would forget how the OS was started: %v", kept)
					}
				}
			})
		})
	}
}

func TestANetbootIsSkippedOnlyForAFastRepave(t *testing.T) {
	for name, c := range map[string]struct {
		plan []*v1.Step
		next string
	}{
		"right before one":    {[]*v1.Step{netbootSpec, fastSpec}, ""},
		"with a step between": {[]*v1.Step{netbootSpec, drainSpec, fastSpec}, ""},
		"for a boot profile":  {[]*v1.Step{netbootSpec, rebootSpec, fastSpec}, "PXE"},
	} {
		h := kexecHost{host: &host{on: true}}
		_, err := h.step(0, c.plan...).Do(t.Context(), memoryJob{host: h.host, checkpoints: map[string]string{}})
		if err != nil || h.next != c.next {
			t.Errorf("%s: the override is %q, and the error %v", name, h.next, err)
		}
	}
}

func TestWhatAMachineWithNoBMCMayDo(t *testing.T) {
	slow := &v1.Step{Kind: &v1.Step_Repave{Repave: &v1.RepaveImage{Image: "os"}}}
	inBand := &v1.Step{Kind: &v1.Step_Reboot{Reboot: &v1.Reboot{}}}
	for want, plan := range map[string][]*v1.Step{
		"<nil>":                      {netbootSpec, fastSpec, rebootSpec},
		"over SSH with fast":         {slow, inBand},
		"reboot step right after it": {fastSpec, drainSpec, inBand},
	} {
		first := kexecHost{host: &host{}}.step(0, plan...)
		first.Can.Power = nil
		first.Can.Netboot = nil
		var refusals []error
		for _, step := range first.Rest() {
			refusals = append(refusals, step.Check())
			if step.SkipsFirmware() && (step.Uses().BMC || !step.Uses().OS) {
				t.Errorf("a fast repave uses %+v", step.Uses())
			}
		}
		if got := fmt.Sprint(errors.Join(refusals...)); !strings.Contains(got, want) {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

// silentInstaller is a job whose installer has started, and not finished.
type silentInstaller struct{ memoryJob }

func (silentInstaller) InstallerStarted(context.Context) (bool, error) { return true, nil }
func (silentInstaller) InstallerFinished() bool                        { return false }

func TestAFailedStepCutsOffALaunchedInstallerAndRestoresThePower(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := kexecHost{host: &host{on: true}}
		step := h.step(0, fastSpec)
		job := silentInstaller{memoryJob{host: h.host, checkpoints: map[string]string{providers.Launching: "1"}}}
		if err := step.Stop(t.Context(), job); err != nil || h.on {
			t.Fatalf("stopping gave %v, and the power is on: %v", err, h.on)
		}
		if restored, err := step.RestorePower(t.Context(), job, time.Now().Add(time.Minute)); !restored || !h.on {
			t.Fatalf("the machine is left off: %v", err)
		}
	})
}

// usualImaging is that of a provider which installs by its own means.
type usualImaging struct{}

func (usualImaging) Install(context.Context, providers.Job, providers.Installation) (*providers.Installed, error) {
	return &providers.Installed{Summary: "installed"}, nil
}

func TestAProviderThatCannotBeFastSaysSo(t *testing.T) {
	h := kexecHost{host: &host{on: true}}
	first := h.step(0, netbootSpec, fastSpec, rebootSpec)
	first.Can.FastImaging = nil
	first.Can.Imaging = usualImaging{}
	var messages string
	for _, step := range first.Rest() {
		result, err := step.Do(t.Context(), memoryJob{host: h.host, checkpoints: map[string]string{}})
		if err != nil {
			t.Fatal(err)
		}
		messages += result.Message + "\n"
	}
	const want = "the next boot is by PXE\n" +
		"installed; it went the usual way, since this machine's provider cannot skip the firmware\nthe OS is up\n"
	if messages != want {
		t.Errorf("got:\n%s", messages)
	}
}

func TestANewOSThatIsOnlySlowIsAskedToShutDown(t *testing.T) {
	for byKexec, want := range map[bool]time.Duration{true: firstBootWait, false: 0} {
		h := kexecHost{host: &host{on: true}}
		step := h.step(1, fastSpec, rebootSpec)
		step.Waits.Shutdown = time.Hour
		step.Machine = &v1.Machine{Status: &v1.MachineStatus{Os: &v1.InstalledOs{FirstBoot: &v1.FirstBoot{ByKexec: byKexec}}}}
		job := memoryJob{host: h.host, checkpoints: map[string]string{leftToBMC: "why"}}
		if got, _ := (shutdown{Step: step, job: job, button: struct{ providers.PowerButton }{}}).decideWait(t.Context()); got != want {
			t.Errorf("started by kexec %v: it gets %s", byKexec, got)
		}
	}
}
