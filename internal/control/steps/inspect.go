package steps

import (
	"context"
	"errors"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// inspect stores the machine's hardware in its status.
type inspect struct {
	Step
	spec *v1.Inspect
}

func (s inspect) inBand() bool { return strings.EqualFold(s.spec.GetMode(), "installer") }

func (s inspect) check() error {
	if s.inBand() && s.Can.Inspect != nil {
		return need(s.Can.Netboot != nil, "Netboot", hintNetboot)
	}
	if s.Can.InspectsOnlyInBand {
		return errors.New(`needs the mode "installer", since this kind of BMC cannot list hardware`)
	}
	return need(s.Can.Inspect != nil, "Inspect", hintBMC)
}

func (s inspect) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	found, err := s.listHardware(ctx, job)
	if err != nil {
		return lifecycle.StepResult{}, err
	}
	result := done("found %d CPUs, %d MiB of memory, %d disks and %d NICs",
		len(found.GetCpus()), found.GetMemoryBytes()>>20, len(found.GetDisks()), len(found.GetNics()))
	result.Hardware = found
	return result, nil
}

func (s inspect) listHardware(ctx context.Context, job Job) (*v1.Hardware, error) {
	if s.inBand() {
		return s.Can.Inspect.InspectInBand(ctx, job, s.NetbootMode())
	}
	var found *v1.Hardware
	err := providers.Insist(ctx, job, func() (err error) {
		found, err = s.Can.Inspect.Inspect(ctx)
		return err
	})
	return found, err
}

func (s inspect) stop(ctx context.Context, job Job) error { return s.stopInstaller(ctx, job) }
