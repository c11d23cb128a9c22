package datacenter

import (
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/bmc"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/providertest"
	testboard "github.com/metalrun/metalrun/test/board"
)

func TestConformsWithTheFaultsOfTheLabsBMC(t *testing.T) {
	for name, serve := range map[string]func(*testing.T, *testboard.Board) string{
		"redfish": func(t *testing.T, b *testboard.Board) string { return b.Redfish(t) },
		"ipmi":    func(t *testing.T, b *testboard.Board) string { return b.IPMI(t, "127.0.0.1", bmc.IPMI{}) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			providertest.Conform(t, func(t *testing.T) providertest.Subject {
				b := testboard.New("02:00:00:00:00:01")
				netboots := 0
				login := &v1.Credential{CredentialId: providers.OwnCredential, Username: testboard.Username, Password: testboard.Password}
				spec := &v1.MachineSpec{BmcEndpoint: serve(t, b), BmcCredentialRef: login.GetCredentialId(), MacAddresses: []string{b.MAC}}
				return providertest.Subject{
					Provider: New(Config{}), Image: "os",
					Machine: &v1.Machine{MachineId: "m", Spec: spec},
					Site:    &providertest.Site{Credentials: []*v1.Credential{login}},
					Inflict: b.Inflict, History: b.History,
					Installs: func() int {
						for _, event := range b.History() {
							if event == testboard.Start+"Pxe" {
								netboots++
							}
						}
						return netboots
					},
				}
			})
		})
	}
}
