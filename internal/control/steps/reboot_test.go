package steps

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// host is a machine that keeps its state between attempts, and lists what is done to it.
type host struct {
	providers.RemoteExec
	on      bool
	boots   int
	next    string
	actions []string
	// crashAt is the call before or after which the executor dies; odd numbers are before.
	crashAt, calls int
	crash          context.CancelFunc
}

// act does something unless the executor has died, which it may do just before or just after.
func (h *host) act(ctx context.Context, do func()) error {
	if err := h.mayCrash(ctx); err != nil {
		return err
	}
	do()
	return h.mayCrash(ctx)
}

func (h *host) mayCrash(ctx context.Context) error {
	h.calls++
	if h.calls == h.crashAt {
		h.crash()
	}
	return ctx.Err()
}

func (h *host) boot() {
	h.on = true
	h.boots++
	h.actions = append(h.actions, "boot "+h.next)
	h.next = ""
}

func (h *host) IsOn(ctx context.Context) (bool, error) {
	err := h.act(ctx, func() {})
	return h.on, err
}

func (h *host) PowerOff(ctx context.Context) error     { return h.act(ctx, func() { h.on = false }) }
func (h *host) Reboot(ctx context.Context) error       { return h.act(ctx, h.boot) }
func (h *host) Flush(ctx context.Context) error        { return h.act(ctx, func() {}) }
func (h *host) BootFromDisk(ctx context.Context) error { return h.act(ctx, func() { h.next = "disk" }) }

func (h *host) PowerOn(ctx context.Context) error {
	return h.act(ctx, func() {
		if !h.on {
			h.boot()
		}
	})
}

func (h *host) BootFromNetwork(ctx context.Context, _ providers.Job, mode providers.NetbootMode) error {
	return h.act(ctx, func() { h.next = string(mode) })
}

func (h *host) BootID(ctx context.Context) (string, error) {
	if !h.on {
		return "", errors.New("no route to host")
	}
	err := h.act(ctx, func() {})
	return strconv.Itoa(h.boots), err
}

func (h *host) AwaitCloudInit(ctx context.Context, _ providers.Job) error {
	return h.act(ctx, func() {})
}

type memoryJob struct {
	Job
	host        *host
	checkpoints map[string]string
}

func (memoryJob) Logf(string, ...any) {}

func (j memoryJob) Record(ctx context.Context, name, value string) error {
	return j.host.act(ctx, func() { j.checkpoints[name] = value })
}

func (j memoryJob) Recall(name string) (string, bool) {
	value, ok := j.checkpoints[name]
	return value, ok
}

func rebootAfter(h *host, mode string, earlier ...*v1.Step) Step {
	return Step{
		Can:   providers.Capabilities{Power: h, Netboot: h, RemoteExec: h},
		Plan:  &v1.Plan{Steps: append(earlier, &v1.Step{Kind: &v1.Step_Reboot{Reboot: &v1.Reboot{Mode: mode}}})},
		Index: len(earlier),
	}
}

func TestARebootCutOffAnywhereBootsTheMachineOnce(t *testing.T) {
	netboot := &v1.Step{Kind: &v1.Step_Netboot{Netboot: &v1.SetNetboot{Mode: "http"}}}
	repave := &v1.Step{Kind: &v1.Step_Repave{Repave: &v1.RepaveImage{}}}
	for name, c := range map[string]struct {
		mode    string
		earlier []*v1.Step
		want    string
	}{
		"by BMC":                 {"BMC", nil, "boot disk"},
		"in band":                {"in-band", nil, "boot disk"},
		"after a repave":         {"in-band", []*v1.Step{netboot, repave}, "boot disk"},
		"after a netboot":        {"", []*v1.Step{repave, netboot}, "boot HTTP"},
		"in band, after netboot": {"in_band", []*v1.Step{netboot}, "boot HTTP"},
	} {
		t.Run(name, func(t *testing.T) {
			for crashAt, crashed := 1, true; crashed; crashAt++ {
				ctx, crash := context.WithCancel(t.Context())
				h := &host{on: true, crashAt: crashAt, crash: crash}
				step := rebootAfter(h, c.mode, c.earlier...)
				job := memoryJob{host: h, checkpoints: map[string]string{}}
				_, err := step.Do(ctx, job)
				crashed = ctx.Err() != nil
				if crashed {
					_, err = step.Do(t.Context(), job)
				}
				crash()
				if err != nil || !slices.Equal(h.actions, []string{c.want}) {
					t.Fatalf("cut off at %d: %v, %v; want one %q", crashAt, h.actions, err, c.want)
				}
			}
		})
	}
}

type deafHost struct{ *host }

func (deafHost) Reboot(context.Context) error { return nil }

func TestARebootThatDoesNotHappenFails(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := &host{on: true}
		step := rebootAfter(h, "in-band")
		step.Can.RemoteExec = deafHost{h}
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		_, err := step.Do(ctx, memoryJob{host: h, checkpoints: map[string]string{}})
		if !strings.Contains(fmt.Sprint(err), "still runs the same boot") {
			t.Fatalf("got %v", err)
		}
	})
}

func TestEveryKindHasAProcedureAndATimeout(t *testing.T) {
	kinds := new(v1.Step).ProtoReflect().Descriptor().Oneofs().ByName("kind").Fields()
	for i := range kinds.Len() {
		spec := &v1.Step{}
		spec.ProtoReflect().Mutable(kinds.Get(i))
		step := Step{Plan: &v1.Plan{Steps: []*v1.Step{spec}}}
		if step.procedure() == nil || DefaultTimeouts[step.Kind()] == 0 {
			t.Errorf("kind %s lacks one", kinds.Get(i).Name())
		}
	}
}
