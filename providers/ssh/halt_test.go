package ssh

import (
	"fmt"
	"strings"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/providertest"
	"github.com/metalrun/metalrun/test/sshd"
)

func TestOnlyAHostWithTheMachinesMACIsHalted(t *testing.T) {
	t.Parallel()
	key, _ := secrets.NewSSHKey()
	public, _ := secrets.SSHPublicKey(key)
	server := sshd.Start(t, public)
	spec := &v1.MachineSpec{SshEndpoint: server.Addr, MacAddresses: []string{"02:ba:d0:00:00:01"}}
	own := &v1.Credential{CredentialId: providers.OwnCredential, Username: server.User, PrivateKey: key}
	host := &Host{
		Machine: &v1.Machine{MachineId: "m", Spec: spec},
		Site:    &providertest.Site{Credentials: []*v1.Credential{own}},
	}
	if err := host.Halt(t.Context()); !strings.Contains(fmt.Sprint(err), "none of spec.mac_addresses") {
		t.Fatalf("another host gave %v", err)
	}

	spec.MacAddresses = append(spec.MacAddresses, "00:00:00:00:00:00") // the loopback's
	if err := host.Halt(t.Context()); err != nil {
		t.Fatal(err)
	}
	_, _ = loop.Poll(t.Context(), time.Minute, func() (bool, error) { return server.Orders() != "", nil })
	if orders := server.Orders(); orders != "systemctl poweroff\n" {
		t.Fatalf("the host was told %q", orders)
	}
}
