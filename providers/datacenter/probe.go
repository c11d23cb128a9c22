package datacenter

import (
	"cmp"
	"context"
	"sync"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// sshProbeTimeout is short, so that a machine that is off does not hold a probe for as long as a slow BMC may.
const sshProbeTimeout = 20 * time.Second

func (m *machine) Probe(ctx context.Context) []*v1.Condition { return m.Observe(ctx).Conditions }

// Observe asks sshd for its greeting and the BMC for its health and power, side by side.
func (m *machine) Observe(ctx context.Context) providers.Observation {
	var reachable *v1.Condition
	var pinging sync.WaitGroup
	if m.os != nil {
		pinging.Go(func() {
			briefly, cancel := context.WithTimeout(ctx, sshProbeTimeout)
			defer cancel()
			err := m.os.Ping(briefly)
			reachable = providers.Reachability(providers.Reachable, "SSHOK", m.GetSpec().GetSshEndpoint(), err)
		})
	}
	var found providers.Observation
	if m.bmc != nil {
		found = m.observeBMC(ctx)
	}
	pinging.Wait()
	if reachable != nil {
		found.Conditions = append(found.Conditions, reachable)
	}
	return found
}

func (m *machine) observeBMC(ctx context.Context) providers.Observation {
	vitals, err := m.bmc.Vitals(ctx)
	reachable := providers.Reachability(providers.BMCReachable, m.protocol+"OK", m.GetSpec().GetBmcEndpoint(), err)
	if err != nil {
		return providers.Observation{Conditions: []*v1.Condition{reachable}}
	}
	degraded := &v1.Condition{
		Type:   providers.Degraded,
		Status: vitals.Health == "Warning" || vitals.Health == "Critical",
		Reason: "Health" + cmp.Or(vitals.Health, "Unknown"),
	}
	return providers.Observation{Conditions: []*v1.Condition{reachable, degraded}, Power: vitals.Power}
}
