package auth

import (
	"testing"

	"github.com/metalrun/metalrun/internal/fault"
)

func TestATenantsWaitingRequestsAreBounded(t *testing.T) {
	limits := &TenantLimits{AtOnce: 1}
	release, first := limits.Reserve("alpha", maxReservedBytes/2)
	_, second := limits.Reserve("alpha", maxReservedBytes/2)
	_, others := limits.Reserve("bravo", maxReservedBytes/2)
	release()
	_, later := limits.Reserve("alpha", maxReservedBytes/2)
	if first != nil || fault.KindOf(second) != fault.ResourceExhausted || others != nil || later != nil {
		t.Error(first, second, others, later)
	}
}
