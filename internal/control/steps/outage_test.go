package steps

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

func onlyStep(can providers.Capabilities, spec *v1.Step) Step {
	return Step{Can: can, Plan: &v1.Plan{Steps: []*v1.Step{spec}}, Waits: Waits{Shutdown: 3 * time.Minute}}
}

func powerStep(action string) *v1.Step {
	return &v1.Step{Kind: &v1.Step_Power{Power: &v1.SwitchPower{Action: action}}}
}

// offAndFailing is a machine that has just gone off, and whose BMC gives one error to everything for a time.
func offAndFailing(duration time.Duration, err error) *rig {
	r := &rig{off: true, began: time.Now(), offAt: time.Now(), checkpoints: map[string]string{}}
	r.afterOff = func(_ string, since time.Duration) error {
		if since < duration {
			return err
		}
		return nil
	}
	return r
}

func TestATakeoverWaitsForAnOSThatIsOnItsWayDown(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{ssh: true, lacksButton: true, shutdownTime: 80 * time.Second, began: time.Now(), checkpoints: map[string]string{}}
		step := onlyStep(providers.Capabilities{Power: r, RemoteExec: r}, powerStep("off"))
		ctx, kill := context.WithCancel(t.Context())
		time.AfterFunc(5*time.Second, kill)
		if _, err := step.Do(ctx, r); err == nil {
			t.Fatal("the first executor finished the step")
		}

		r.ssh = false
		_, err := step.Do(t.Context(), r)
		if got := strings.Join(r.events, ", "); err != nil || !r.off || got != "0s halt" {
			t.Fatalf("got %q and %v, want no cut", got, err)
		}
	})
}

func TestALoginThatIsRefusedWhileOffIsTriedAgainByWhoeverGoesOn(t *testing.T) {
	for name, goOn := range map[string]func(context.Context, Step, Job) error{
		"after a takeover": func(ctx context.Context, step Step, job Job) error {
			_, err := step.Do(ctx, job)
			return err
		},
		"after a cancel": func(ctx context.Context, step Step, job Job) error {
			step.Run = &v1.Run{Phase: v1.Run_CANCELED}
			_, err := step.RestorePower(ctx, job, time.Now().Add(5*time.Minute))
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := offAndFailing(40*time.Second, providers.ErrLoginRefused)
				r.checkpoints[providers.PoweringOff] = ""
				err := goOn(t.Context(), onlyStep(providers.Capabilities{Power: r}, powerStep("cycle")), r)
				if err != nil || r.off {
					t.Fatalf("got %v; off is %v", err, r.off)
				}
			})
		})
	}
}

// misreadRig is a rig whose BMC at first calls the running machine off.
type misreadRig struct {
	*rig
	misreads int
}

func (m *misreadRig) IsOn(ctx context.Context) (bool, error) {
	if m.misreads > 0 {
		m.misreads--
		return false, nil
	}
	return m.rig.IsOn(ctx)
}

func TestAMachineThatWasMisreadAsOffIsShutDownInOrder(t *testing.T) {
	for _, misreads := range []int{1, 2} {
		t.Run(fmt.Sprint(misreads), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := &rig{stage: providers.StageOS, heedsButton: true, shutdownTime: 9 * time.Second}
				can := providers.Capabilities{Power: &misreadRig{r, misreads}}
				err := r.try(t.Context(), can, nil, &v1.Step{Kind: &v1.Step_Reboot{Reboot: &v1.Reboot{}}})
				if got := strings.Join(r.events, ", "); err != nil || got != "0s button, 9s on" || !providers.CutPower(r) {
					t.Fatalf("got %q and %v, with the checkpoints %v", got, err, r.checkpoints)
				}
			})
		})
	}
}

func TestAnOutageIsNoRefusalOfANetboot(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := offAndFailing(10*time.Minute, errors.New("no route to host"))
		netboot := &v1.Step{Kind: &v1.Step_Netboot{Netboot: &v1.SetNetboot{}}}
		if err := r.try(t.Context(), providers.Capabilities{Power: r, Netboot: r}, nil, netboot); err != nil {
			t.Fatal(err)
		}
	})
}

// lockingRig is a rig whose OS never comes up, and whose BMC refuses the login once the machine has been started.
type lockingRig struct {
	*rig
	refusals int
}

func (l *lockingRig) IsOn(ctx context.Context) (bool, error) {
	if providers.PoweredOn(l) {
		l.refusals++
		return false, providers.ErrLoginRefused
	}
	return l.rig.IsOn(ctx)
}

func (*lockingRig) BootID(context.Context) (string, error) { return "", errors.New("no route to host") }

func TestTheWaitForSSHDoesNotRepeatARefusedLogin(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &lockingRig{rig: &rig{began: time.Now(), checkpoints: map[string]string{}}}
		restart := &v1.Step{Kind: &v1.Step_Reboot{Reboot: &v1.Reboot{Force: true}}}
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Minute)
		defer cancel()
		_, err := onlyStep(providers.Capabilities{Power: r, RemoteExec: r}, restart).Do(ctx, r)
		if err == nil || r.refusals != 1 {
			t.Fatalf("got %v after %d refused logins", err, r.refusals)
		}
	})
}
