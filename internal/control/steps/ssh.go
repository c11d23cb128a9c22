package steps

import (
	"context"
	"fmt"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/providers"
)

// sshCommand runs a command on the machine, with its output in the run's log.
type sshCommand struct {
	Step
	spec *v1.SshCommand
}

func (s sshCommand) check() error { return need(s.Can.RemoteExec != nil, "RemoteExec", hintSSH) }

func (s sshCommand) do(ctx context.Context, job Job) (lifecycle.StepResult, error) {
	code, err := s.Can.RemoteExec.Run(ctx, job, s.command(job))
	if err != nil {
		return lifecycle.StepResult{}, err
	}
	if code != 0 {
		return lifecycle.StepResult{}, fmt.Errorf("the command exited with status %d on machine %s; "+
			"its output is in the run's log", code, s.Machine.GetMachineId())
	}
	return done("the command exited with status 0"), nil
}

func (s sshCommand) stop(ctx context.Context, job Job) error {
	return s.Can.RemoteExec.Stop(ctx, job, s.command(job))
}

func (s sshCommand) command(job Job) providers.Command {
	return providers.Command{
		Script: s.spec.GetCommand(),
		Sudo:   s.spec.GetSudo(),
		Stdout: job.Output("stdout"),
		Stderr: job.Output("stderr"),
	}
}
