package steps

import (
	"context"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
)

// erase wipes the disks that it is told to.
type erase struct {
	Step
	spec *v1.Erase
}

func (s erase) check() error { return need(s.Can.Erase != nil, "Erase", hintNetboot) }

func (s erase) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	summary, err := s.Can.Erase.Erase(ctx, job, s.spec, s.NetbootMode())
	if err != nil {
		return lifecycle.StepResult{}, err
	}
	return lifecycle.StepResult{Message: summary, ErasedAll: s.spec.GetAllDisks(), Power: v1.MachineStatus_ON}, nil
}

func (s erase) stop(ctx context.Context, job Job) error { return s.stopInstaller(ctx, job) }
