package auth

import (
	"testing"

	"github.com/metalrun/metalrun/internal/fault"
)

func TestATenantsWaitingRequestsAreBounded(t *testing.T) {
	shares := &Shares{AtOnce: 1}
	release, first := shares.Hold("alpha", maxHeldBytes/2)
	_, second := shares.Hold("alpha", maxHeldBytes/2)
	_, others := shares.Hold("bravo", maxHeldBytes/2)
	release()
	_, later := shares.Hold("alpha", maxHeldBytes/2)
	if first != nil || fault.KindOf(second) != fault.ResourceExhausted || others != nil || later != nil {
		t.Error(first, second, others, later)
	}
}
