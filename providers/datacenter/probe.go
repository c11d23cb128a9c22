package datacenter

import (
	"cmp"
	"context"
	"sync"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// Probe asks sshd for its greeting and the BMC for its health, side by side.
func (m *machine) Probe(ctx context.Context) (found []*v1.Condition) {
	var reachable *v1.Condition
	var pinging sync.WaitGroup
	if m.os != nil {
		pinging.Go(func() {
			reachable = providers.Reachability(providers.Reachable, "SSHOK", m.GetSpec().GetSshEndpoint(), m.os.Ping(ctx))
		})
	}
	if m.bmc != nil {
		health, err := m.bmc.Health(ctx)
		found = append(found, providers.Reachability(providers.BMCReachable, m.protocol+"OK", m.GetSpec().GetBmcEndpoint(), err))
		if err == nil {
			found = append(found, &v1.Condition{
				Type: providers.Degraded, Status: health == "Warning" || health == "Critical", Reason: "Health" + cmp.Or(health, "Unknown"),
			})
		}
	}
	if pinging.Wait(); reachable != nil {
		found = append(found, reachable)
	}
	return found
}
