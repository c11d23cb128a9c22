package steps

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// fixedNode is a cluster that gives one answer. The lab's tests ask a real one.
type fixedNode struct {
	providers.ClusterJoin
	node *providers.Node
	err  error
}

func (c fixedNode) ReadNode(context.Context, string) (*providers.Node, error) { return c.node, c.err }

func TestWhatIsAskedOfANodeBeforeARun(t *testing.T) {
	var (
		drainStep    = &v1.Step{Kind: &v1.Step_Drain{Drain: &v1.Drain{}}}
		wipeStep     = &v1.Step{Kind: &v1.Step_Repave{Repave: &v1.RepaveImage{}}}
		verifyStep   = &v1.Step{Kind: &v1.Step_Verify{Verify: &v1.VerifyInCluster{}}}
		worker       = fixedNode{node: &providers.Node{}}
		cordoned     = fixedNode{node: &providers.Node{Cordoned: true}}
		controlPlane = fixedNode{node: &providers.Node{ControlPlane: true}}
		unreachable  = fixedNode{err: providers.Permanent(errors.New("no route"))}
	)
	for name, c := range map[string]struct {
		cluster fixedNode
		steps   []*v1.Step
		// skipped is how many steps an earlier run has done.
		skipped int
		consent bool
		want    string
	}{
		"a worker":                   {cluster: worker, steps: []*v1.Step{drainStep, wipeStep}},
		"draining a control plane":   {cluster: controlPlane, steps: []*v1.Step{drainStep}, want: "control-plane node"},
		"wiping one with no drain":   {cluster: controlPlane, steps: []*v1.Step{wipeStep}, want: "control-plane node"},
		"with consent":               {cluster: controlPlane, steps: []*v1.Step{drainStep, wipeStep}, consent: true},
		"only looking at one":        {cluster: controlPlane, steps: []*v1.Step{verifyStep}},
		"no answer":                  {cluster: unreachable, steps: []*v1.Step{wipeStep}, want: "cannot tell"},
		"no answer, and no need":     {cluster: unreachable, steps: []*v1.Step{wipeStep}, consent: true},
		"no kubeconfig":              {cluster: fixedNode{err: providers.ErrNoKubeconfig}, steps: []*v1.Step{drainStep, wipeStep}},
		"resuming a drained node":    {cluster: cordoned, steps: []*v1.Step{drainStep, wipeStep}, skipped: 1},
		"resuming an uncordoned one": {cluster: worker, steps: []*v1.Step{drainStep, wipeStep}, skipped: 1, want: "not cordoned"},
		"resuming only its verify":   {cluster: worker, steps: []*v1.Step{drainStep, wipeStep, verifyStep}, skipped: 2},
	} {
		machine := &v1.Machine{Spec: &v1.MachineSpec{TargetClusterRef: "c"}, Status: &v1.MachineStatus{}}
		plan := &v1.Plan{Steps: c.steps}
		run := lifecycle.Start{Plan: plan, Request: &v1.StartRunRequest{AllowControlPlane: c.consent}}.Run("run", machine)
		step := Step{Machine: machine, Can: providers.Capabilities{ClusterJoin: c.cluster}, Run: run, Plan: plan, Index: c.skipped}
		err := step.Precheck(t.Context(), nil)
		if (err == nil) != (c.want == "") || !strings.Contains(fmt.Sprint(err), c.want) {
			t.Errorf("%s: got %v, want %q", name, err, c.want)
		}
	}
}

type pickyCloud struct{ providers.Imaging }

func (pickyCloud) CheckInstall(_ context.Context, req providers.Installation) error {
	return providers.Permanent(errors.New("no system is called " + req.ImageID))
}

func TestAnImageThatTheProviderLacksIsFoundBeforeTheDrain(t *testing.T) {
	machine := &v1.Machine{Spec: &v1.MachineSpec{Image: "plan9"}, Status: &v1.MachineStatus{}}
	plan := &v1.Plan{Steps: []*v1.Step{
		{Kind: &v1.Step_Drain{Drain: &v1.Drain{}}},
		{Kind: &v1.Step_Repave{Repave: &v1.RepaveImage{}}},
	}}
	run := lifecycle.Start{Plan: plan}.Run("run", machine)
	step := Step{Machine: machine, Can: providers.Capabilities{Imaging: pickyCloud{}}, Run: run, Plan: plan}
	err := step.Precheck(t.Context(), nil)
	if fmt.Sprint(err) != "no system is called plan9; nothing was changed" {
		t.Fatalf("got %v", err)
	}
}
