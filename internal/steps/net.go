package steps

import (
	"context"

	"github.com/metalrun/metalrun/internal/lifecycle"
)

// netReconfig applies the machine's spec.network to its running OS.
type netReconfig struct{ Step }

func (s netReconfig) check() error { return need(s.Can.Network != nil, "Network", "") }

func (s netReconfig) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	return done("the network is applied"), s.Can.Network.Apply(ctx, job)
}
