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

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// rig is a machine, its BMC and a job, under a fake clock, so that faults can last as long as real ones do.
type rig struct {
	providers.RemoteExec
	Job

	// Settings. An OS that heeds a request takes shutdownTime.
	ssh, heedsButton, lacksButton bool
	stage                         providers.BootStage
	shutdownTime                  time.Duration
	// afterOff is the answer to a call, at a time since the power went.
	afterOff func(call string, since time.Duration) error

	began, offAt time.Time
	off          bool
	events       []string
	checkpoints  map[string]string
}

func (r *rig) note(event string) {
	r.events = append(r.events, fmt.Sprintf("%s %s", time.Since(r.began).Round(time.Second), event))
}

func (r *rig) answer(call string) error {
	shutdownIsOver := !r.offAt.IsZero() && !time.Now().Before(r.offAt)
	if shutdownIsOver && !slices.ContainsFunc(r.events, isStart) {
		r.off = true
	}
	if r.off && r.afterOff != nil {
		return r.afterOff(call, time.Since(r.offAt))
	}
	return nil
}

func isStart(event string) bool { return strings.HasSuffix(event, " on") }

func (r *rig) IsOn(context.Context) (bool, error) {
	err := r.answer("read")
	return !r.off, err
}

func (r *rig) PowerOff(context.Context) error {
	if err := r.answer("off"); err != nil || r.off {
		return err
	}
	r.note("cut")
	r.off = true
	r.offAt = time.Now()
	return nil
}

func (r *rig) PowerOn(context.Context) error {
	if err := r.answer("on"); err != nil || !r.off {
		return err
	}
	r.note("on")
	r.off = false
	return nil
}

func (r *rig) PressPowerButton(context.Context) error {
	if r.lacksButton {
		return providers.Permanent(errors.New("no button"))
	}
	r.note("button")
	if r.heedsButton {
		r.offAt = time.Now().Add(r.shutdownTime)
	}
	return nil
}

func (r *rig) Halt(context.Context) error {
	if !r.ssh {
		return errors.New("no route to host")
	}
	r.note("halt")
	if r.offAt.IsZero() {
		r.offAt = time.Now().Add(r.shutdownTime)
	}
	return nil
}

func (r *rig) Ping(context.Context) error {
	if !r.ssh {
		return errors.New("no route to host")
	}
	return nil
}

func (r *rig) BootStage(context.Context) (providers.BootStage, error) { return r.stage, nil }
func (r *rig) BootFromDisk(context.Context) error                     { return r.answer("disk") }

func (r *rig) BootFromNetwork(context.Context, providers.Job, providers.NetbootMode) error {
	return r.answer("network")
}

func (*rig) Logf(string, ...any) {}

func (r *rig) Record(ctx context.Context, name, value string) error {
	if ctx.Err() == nil {
		r.checkpoints[name] = value
	}
	return ctx.Err()
}

func (r *rig) Recall(name string) (string, bool) {
	value, ok := r.checkpoints[name]
	return value, ok
}

// try does the last of some steps for up to 20 minutes, and restores the power if that fails.
func (r *rig) try(ctx context.Context, can providers.Capabilities, status *v1.MachineStatus, plan ...*v1.Step) error {
	r.began = time.Now()
	r.checkpoints = map[string]string{}
	step := Step{
		Machine: &v1.Machine{Status: status}, Can: can, Plan: &v1.Plan{Steps: plan}, Index: len(plan) - 1,
		Waits: Waits{Shutdown: 3 * time.Minute},
	}
	limited, cancel := context.WithTimeout(ctx, 20*time.Minute)
	defer cancel()
	_, err := step.Do(limited, r)
	if err == nil {
		return nil
	}
	_, restoreErr := step.RestorePower(ctx, r, time.Now().Add(time.Minute))
	return errors.Join(err, restoreErr)
}

func TestAnOSIsShutDownOnlyIfItMayBeAlive(t *testing.T) {
	installed := &v1.MachineStatus{Os: &v1.InstalledOs{}}
	erased := &v1.MachineStatus{}
	lifecycle.LoseOS(erased, time.Now())
	contested := &v1.MachineStatus{Conditions: []*v1.Condition{{Type: providers.IdentityConflict, Status: true}}}
	const slow = 80 * time.Second
	for name, c := range map[string]struct {
		rig    rig
		status *v1.MachineStatus
		force  bool
		want   string
	}{
		"it heeds the button":          {rig: rig{ssh: true, heedsButton: true, shutdownTime: 9 * time.Second}, want: "0s button"},
		"it ignores the button":        {rig: rig{ssh: true, shutdownTime: slow}, want: "0s button, 16s halt"},
		"there is no button":           {rig: rig{ssh: true, lacksButton: true, shutdownTime: slow}, want: "0s halt"},
		"it hangs on its way down":     {rig: rig{ssh: true, shutdownTime: time.Hour}, want: "0s button, 16s halt, 3m0s cut"},
		"only the BMC knows of it":     {rig: rig{stage: providers.StageOS, heedsButton: true, shutdownTime: slow}, want: "0s button"},
		"only we know of it":           {rig: rig{heedsButton: true, shutdownTime: slow}, status: installed, want: "0s button"},
		"it cannot be asked":           {rig: rig{lacksButton: true}, status: installed, want: "0s cut"},
		"its SSH may be another's":     {rig: rig{ssh: true, lacksButton: true}, status: contested, want: "0s cut"},
		"force":                        {rig: rig{ssh: true, heedsButton: true}, force: true, want: "0s cut"},
		"in POST":                      {rig: rig{stage: providers.StageFirmware}, status: installed, want: "0s cut"},
		"in the installer":             {rig: rig{stage: providers.StageOS}, status: &v1.MachineStatus{InInstaller: true}, want: "0s cut"},
		"erased":                       {status: erased, want: "0s cut"},
		"nothing is known":             {want: "0s button, 10s cut"},
		"SSH belies what the BMC says": {rig: rig{ssh: true, stage: providers.StageFirmware, heedsButton: true}, want: "0s button"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := &c.rig
				off := &v1.Step{Kind: &v1.Step_Power{Power: &v1.SwitchPower{Action: "off", Force: c.force}}}
				err := r.try(t.Context(), providers.Capabilities{Power: r, RemoteExec: r}, c.status, off)
				if got := strings.Join(r.events, ", "); err != nil || !r.off || got != c.want {
					t.Fatalf("got %q and %v, want %q", got, err, c.want)
				}
			})
		})
	}
}

func TestAMachineIsNotLeftOff(t *testing.T) {
	refuses := func(refused string, duration time.Duration, err error) func(string, time.Duration) error {
		return func(call string, since time.Duration) error {
			if (refused == "" || refused == call) && since < duration {
				return err
			}
			return nil
		}
	}
	const forever = 100 * time.Hour
	no := errors.New("no")
	for name, c := range map[string]struct {
		afterOff func(string, time.Duration) error
		netboot  bool
		// within bounds how long it is off, and is 0 if it stays so.
		within  time.Duration
		wantErr string
	}{
		"a link that is lost for 15 minutes":  {refuses("", 15*time.Minute, no), true, 16 * time.Minute, ""},
		"on is refused for a minute":          {refuses("on", time.Minute, no), true, 70 * time.Second, ""},
		"the override is refused for a while": {refuses("network", 3*time.Minute, no), true, 4 * time.Minute, ""},
		"a good login is refused for a while": {refuses("", 40*time.Second, providers.ErrLoginRefused), true, 70 * time.Second, ""},
		"the disk override is always refused": {refuses("disk", forever, no), false, 5 * time.Second, ""},
		"netboot is always refused":           {refuses("network", forever, no), true, 7 * time.Minute, "gave up on choosing the next boot"},
		"netboot is ignored":                  {refuses("network", forever, providers.ErrOverrideIgnored), true, 5 * time.Second, "ignored it"},
		"netboot is certainly refused":        {refuses("network", forever, providers.Permanent(no)), true, time.Second, "no"},
		"the BMC comes back just too late":    {refuses("", 20*time.Minute+30*time.Second, no), false, 21 * time.Minute, "deadline exceeded"},
		"the BMC never comes back":            {refuses("", forever, no), false, 0, "MAY BE OFF"},
		"it never takes on":                   {refuses("on", forever, no), false, 0, "is OFF: tried to restore its power"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := &rig{afterOff: c.afterOff}
				plan := []*v1.Step{{Kind: &v1.Step_Reboot{Reboot: &v1.Reboot{Force: true}}}}
				if c.netboot {
					plan = slices.Insert(plan, 0, &v1.Step{Kind: &v1.Step_Netboot{Netboot: &v1.SetNetboot{}}})
				}
				err := r.try(t.Context(), providers.Capabilities{Power: r, Netboot: r}, nil, plan...)
				if (err == nil) != (c.wantErr == "") || !strings.Contains(fmt.Sprint(err), c.wantErr) {
					t.Errorf("got %v, want %q", err, c.wantErr)
				}
				if c.within > 0 && (r.off || len(r.events) != 2 || time.Since(r.began) > c.within) {
					t.Errorf("it did %q in %s; want one cut, and the power back within %s", r.events, time.Since(r.began), c.within)
				}
			})
		})
	}
}

func TestAnOSThatHaltsAndLeavesThePowerOnIsStartedAfterACancel(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{ssh: true, lacksButton: true, shutdownTime: time.Hour, began: time.Now(), checkpoints: map[string]string{}}
		step := onlyStep(providers.Capabilities{Power: r, RemoteExec: r}, powerStep("cycle"))
		step.Waits.Shutdown = time.Minute
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(5*time.Second, cancel)
		_, cancelled := step.Do(ctx, r)
		restored, err := step.RestorePower(t.Context(), r, time.Now().Add(time.Minute))
		if cancelled == nil || !restored || err != nil || len(r.events) != 3 || !isStart(r.events[2]) {
			t.Fatalf("it did %q; the step gave %v, and restoring %v, %v", r.events, cancelled, restored, err)
		}
	})
}

func TestARetryGoesOnFromThePowerCycleOfTheAttemptBefore(t *testing.T) {
	r := &rig{began: time.Now(), checkpoints: map[string]string{}}
	restart := &v1.Step{Kind: &v1.Step_Reboot{Reboot: &v1.Reboot{}}}
	step := Step{Can: providers.Capabilities{Power: r}, Plan: &v1.Plan{Steps: []*v1.Step{restart}}}
	for range 3 {
		if _, err := step.Do(t.Context(), r); err != nil {
			t.Fatal(err)
		}
		r.checkpoints = step.ForRetry(r)
	}
	if len(r.events) != 2 {
		t.Fatalf("three attempts did %q", r.events)
	}
}
