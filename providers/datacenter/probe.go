package datacenter

import (
	"cmp"
	"context"
	"errors"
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
			reachable = condition(providers.Reachable, "SSHOK", m.GetSpec().GetSshEndpoint(), m.os.Ping(ctx))
		})
	}
	if m.bmc != nil {
		health, err := m.bmc.Health(ctx)
		found = append(found, condition(providers.BMCReachable, m.protocol+"OK", m.GetSpec().GetBmcEndpoint(), err))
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

// condition keeps the text of network errors out of the message, since it changes from one try to the next.
func condition(conditionType, okReason, endpoint string, err error) *v1.Condition {
	c := &v1.Condition{Type: conditionType, Status: err == nil, Reason: okReason}
	switch {
	case err == nil:
	case errors.Is(err, providers.ErrLoginRefused):
		c.Reason, c.Message = providers.ReasonLoginRefused, err.Error()
	case errors.Is(err, providers.ErrPinChanged):
		c.Reason, c.Message = providers.ReasonPinChanged, err.Error()
	case providers.IsPermanent(err):
		c.Reason, c.Message = "Misconfigured", err.Error()
	default:
		c.Reason, c.Message = "NoAnswer", "no proper answer from "+endpoint
	}
	return c
}
