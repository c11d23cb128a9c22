package ssh

import (
	"errors"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

const absentUser = "metalrun-absent"

func TestOwnKeyOpensTheUserOfTheInstalledOS(t *testing.T) {
	f := newFixture(t)
	f.own.Username = absentUser
	f.Machine.Status = &v1.MachineStatus{Os: &v1.InstalledOs{SshUser: f.server.User}}
	if _, err := f.BootID(t.Context()); err != nil {
		t.Fatal(err)
	}
}

func TestJumpHostsKeepTheirOwnUser(t *testing.T) {
	f := newFixture(t)
	f.own.Username = absentUser
	f.Machine.Status = &v1.MachineStatus{Os: &v1.InstalledOs{SshUser: f.server.User}}
	f.Machine.Spec.SshJumpHosts = []*v1.JumpHost{{Endpoint: f.server.Addr}}
	if err := f.Ping(t.Context()); !errors.Is(err, providers.ErrLoginRefused) {
		t.Fatalf("the jump host was not asked for its own user: %v", err)
	}
}

func TestTheOperatorsCredentialKeepsItsUser(t *testing.T) {
	f := newFixture(t)
	theirs := &v1.Credential{CredentialId: "theirs", Username: f.server.User, PrivateKey: f.own.GetPrivateKey()}
	f.site.Credentials = append(f.site.Credentials, theirs)
	f.own.Username = absentUser
	f.Machine.Spec.SshCredentialRef = "theirs"
	f.Machine.Status = &v1.MachineStatus{Os: &v1.InstalledOs{SshUser: absentUser}}
	if _, err := f.BootID(t.Context()); err != nil {
		t.Fatal(err)
	}
}
