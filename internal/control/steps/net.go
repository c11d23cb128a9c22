package steps

import (
	"cmp"
	"context"
	"fmt"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/network/netplan"
)

// netReconfig applies the machine's spec.network to its running OS. It has no stop: a trial that is
// abandoned must go on to its rollback.
type netReconfig struct {
	Step
	spec *v1.NetReconfig
}

func (s netReconfig) check() error {
	network, err := netplan.Load(s.Machine.GetSpec().GetNetwork())
	if err != nil {
		return fmt.Errorf("cannot apply spec.network: %w", err)
	}
	if err := network.Fault(); err != nil {
		return fmt.Errorf("cannot apply spec.network: %w", err)
	}
	return need(s.Can.Network != nil, "Network", "; check spec.ssh_endpoint and spec.network")
}

func (s netReconfig) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	confirmWithin := time.Duration(cmp.Or(s.spec.GetConfirmSeconds(), 120)) * time.Second
	movedTo, err := s.Can.Network.Apply(ctx, job, confirmWithin)
	if err != nil {
		return lifecycle.StepResult{}, err
	}
	result := done("the network is applied")
	if movedTo != "" {
		result.SSHEndpoint = movedTo
		result.Message += ", and ssh_endpoint is now " + movedTo
	}
	return result, nil
}
