package providertest

import (
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/bmcfault"
)

// Subject is a provider with one machine, backed by whatever stands in for the real thing.
type Subject struct {
	Provider providers.Provider
	Machine  *v1.Machine
	Site     *Site
	// Image is one that can be installed.
	Image string
	// Installs counts the installations that the machine has begun. It is nil if there is no machine.
	Installs func() int
	// Inflict gives the machine's BMC some faults. It is nil if the stand-in has none.
	Inflict func(bmcfault.Set)
	// History returns what the power has done since the last call: "cut", or "start " and the boot device that
	// the start took, if any. It is needed with Inflict.
	History func() []string
}

func (s Subject) open(t *testing.T) providers.Capabilities {
	can, err := s.Provider.Open(s.Machine, s.Site)
	if err != nil {
		t.Fatal(err)
	}
	return can
}

// Conform checks what steps rely on, for each capability that the provider offers. newSubject is called
// once for each check.
func Conform(t *testing.T, newSubject func(*testing.T) Subject) {
	for name, check := range map[string]func(*testing.T, Subject){
		"Open asks nothing of the site":    openIsPure,
		"power is idempotent and is read":  powerIsIdempotent,
		"an install survives any takeover": installResumes,
		"inspection finds hardware":        inspects,
		"a probe repeats itself":           probeIsStable,
		"a command runs, and runs once":    commandRunsOnce,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			check(t, newSubject(t))
		})
	}
	t.Run("a netboot rides out a BMC's faults", func(t *testing.T) {
		t.Parallel()
		netbootsThroughFaults(t, newSubject)
	})
}

func openIsPure(t *testing.T, s Subject) {
	before := proto.CloneOf(s.Machine)
	can, err := s.Provider.Open(s.Machine, struct{ providers.Site }{}) // any call to it panics
	lacksNetboot := can.Imaging != nil && can.Netboot == nil
	if err != nil || !proto.Equal(before, s.Machine) || lacksNetboot {
		t.Fatalf("Open gave %v; it must leave the machine as it is, and offer Netboot wherever it offers Imaging", err)
	}
}

func powerIsIdempotent(t *testing.T, s Subject) {
	power := s.open(t).Power
	if power == nil {
		return
	}
	for _, want := range []bool{true, true, false, false, true} {
		change := power.PowerOff
		if want {
			change = power.PowerOn
		}
		changeErr := change(t.Context())
		on, readErr := power.IsOn(t.Context())
		if err := errors.Join(changeErr, readErr); err != nil || on != want {
			t.Fatalf("asked for on=%v, got %v: %v", want, on, err)
		}
	}
}

// installResumes kills the executor at each of its calls to the job in turn, and lets another go on.
func installResumes(t *testing.T, s Subject) {
	if s.open(t).Imaging == nil {
		return
	}
	killed := errors.New("killed")
	request := providers.Installation{ImageID: s.Image, Mode: providers.PXE}
	for cut, reached := 1, true; reached; cut++ {
		ctx, kill := context.WithCancelCause(t.Context())
		calls := 0
		job := NewJob()
		job.Netboots = s.Installs
		job.Before = func() {
			calls++
			if calls == cut {
				kill(killed)
			}
		}
		installed, err := s.open(t).Imaging.Install(ctx, job, request)
		reached = ctx.Err() != nil
		if reached && err != nil {
			if !errors.Is(err, killed) {
				t.Fatalf("cut at call %d, the error does not wrap the cause: %v", cut, err)
			}
			installed, err = s.open(t).Imaging.Install(t.Context(), job, request)
		}
		kill(nil)
		if err != nil || installed.Summary == "" || installed.InstanceID == "" {
			t.Fatalf("cut at call %d: %+v, %v", cut, installed, err)
		}
		if s.Installs != nil && s.Installs() != cut {
			t.Fatalf("cut at call %d: %d jobs have made %d installations", cut, cut, s.Installs())
		}
	}
}

func inspects(t *testing.T, s Subject) {
	inspect := s.open(t).Inspect
	if inspect == nil {
		return
	}
	found, err := inspect.Inspect(t.Context())
	if proto.Size(found) == 0 && !providers.IsPermanent(err) {
		t.Fatalf("got no hardware, and %v; one that cannot look from outside must say so with a Permanent error", err)
	}
}

func probeIsStable(t *testing.T, s Subject) {
	probe := s.open(t).Probe
	if probe == nil {
		return
	}
	first := probe.Probe(t.Context())
	second := probe.Probe(t.Context())
	if len(first) == 0 || !slices.EqualFunc(first, second, func(a, b *v1.Condition) bool { return proto.Equal(a, b) }) {
		t.Fatalf("got %v, and then %v", first, second)
	}
	for _, c := range first {
		whenHealthy := c.GetType() != providers.Degraded
		if c.GetReason() == "" || c.GetStatus() != whenHealthy {
			t.Errorf("a healthy machine has the condition %v", c)
		}
	}
}

func commandRunsOnce(t *testing.T, s Subject) {
	remote := s.open(t).RemoteExec
	if remote == nil {
		return
	}
	job := NewJob()
	var outputs [2]strings.Builder
	for i := range outputs {
		code, err := remote.Run(t.Context(), job, providers.Command{
			Script: "echo $$",
			Stdout: providers.Output{Writer: &outputs[i]},
			Stderr: providers.Output{Writer: io.Discard},
		})
		if code != 0 || err != nil || outputs[i].Len() == 0 || outputs[i].String() != outputs[0].String() {
			t.Fatalf("call %d gave %d, %v and %q, after %q", i+1, code, err, outputs[i].String(), outputs[0].String())
		}
	}
}
