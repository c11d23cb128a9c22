// Package fake is a provider whose machines exist only in name. It does every step at once and opens
// no connection, for trying the API and for testing the engine.
//
// Two labels steer a machine: fake/step-delay makes each step take that long, and fake/fail-step
// fails the step of that name.
package fake

import (
	"context"
	"fmt"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// The labels that steer a machine.
const (
	StepDelayLabel = "fake/step-delay"
	FailStepLabel  = "fake/fail-step"
)

// Config is the provider's part of the config file.
type Config struct {
	// Journal names a file that gets an Entry when work on an attempt begins and ends.
	Journal string `yaml:"journal"`
}

// Provider is the fake provider.
type Provider struct {
	journal journal
}

// New returns a fake provider.
func New(config Config) *Provider {
	return &Provider{journal: journal(config.Journal)}
}

// Open offers every capability.
func (p *Provider) Open(m *v1.Machine, _ providers.Site) (providers.Capabilities, error) {
	var delay time.Duration
	if text, ok := m.GetLabels()[StepDelayLabel]; ok {
		var err error
		delay, err = time.ParseDuration(text)
		if err != nil {
			return providers.Capabilities{}, fmt.Errorf("label %s must be a duration such as 2s", StepDelayLabel)
		}
	}
	sim := newMachine(m)
	return providers.Capabilities{
		Power: sim, Netboot: sim, Imaging: sim, Inspect: sim, Erase: sim,
		RemoteExec: sim, ClusterJoin: sim, Network: sim, Probe: sim, Console: sim,
		FastImaging:  sim,
		DefaultImage: "fake",
		BeforeStep: func(ctx context.Context, job providers.Job) error {
			entry := Entry{MachineID: m.GetMachineId(), RunID: m.GetStatus().GetActiveRunId(), JobID: job.ID(), Step: job.Step()}
			failStep := m.GetLabels()[FailStepLabel]
			return p.journal.record(entry, func() error { return work(ctx, job, delay, failStep) })
		},
	}, nil
}

func work(ctx context.Context, job providers.Job, delay time.Duration, failStep string) error {
	if delay > 0 {
		select {
		case <-time.After(delay):
		case <-ctx.Done():
			return fmt.Errorf("waiting out %s: %w", StepDelayLabel, context.Cause(ctx))
		}
	}
	if job.Step() == failStep {
		return fmt.Errorf("failed on purpose, because the label %s is %s", FailStepLabel, failStep)
	}
	return nil
}
