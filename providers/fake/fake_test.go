package fake

import (
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers/providertest"
)

func TestConforms(t *testing.T) {
	providertest.Conform(t, func(*testing.T) providertest.Subject {
		return providertest.Subject{Provider: New(Config{}), Machine: &v1.Machine{MachineId: "m"}, Site: &providertest.Site{}, Image: "any"}
	})
}
