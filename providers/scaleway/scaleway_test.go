package scaleway

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/scaleway/scaleway-sdk-go/api/baremetal/v1"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/providertest"
	"github.com/metalrun/metalrun/test/sshd"
)

func open(t *testing.T, s providertest.Subject) providers.Capabilities {
	t.Helper()
	can, err := s.Provider.Open(s.Machine, s.Site)
	if err != nil {
		t.Fatal(err)
	}
	return can
}

// bounded ends a wait that would never end by itself.
func bounded(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
	t.Cleanup(cancel)
	return ctx
}

func TestConforms(t *testing.T) {
	t.Parallel()
	providertest.Conform(t, func(t *testing.T) providertest.Subject {
		subject, _ := newCloud(t)
		return subject
	})
}

func TestAProbeLearnsThePower(t *testing.T) {
	t.Parallel()
	for status, want := range map[baremetal.ServerStatus]v1.MachineStatus_PowerState{
		baremetal.ServerStatusReady:      v1.MachineStatus_ON,
		baremetal.ServerStatusStopping:   v1.MachineStatus_ON,
		baremetal.ServerStatusStopped:    v1.MachineStatus_OFF,
		baremetal.ServerStatusLocked:     v1.MachineStatus_POWER_STATE_UNSPECIFIED,
		baremetal.ServerStatusDelivering: v1.MachineStatus_POWER_STATE_UNSPECIFIED,
	} {
		s, backend := newCloud(t)
		backend.server.Status = status
		observer, ok := open(t, s).Probe.(providers.Observer)
		if !ok {
			t.Fatal("the probe is no Observer")
		}
		if found := observer.Observe(t.Context()); found.Power != want || len(found.Conditions) != 2 {
			t.Errorf("a server that is %s gives %v", status, found)
		}
	}
}

func TestScalewayIsAskedForAUserThatTheStatusLacks(t *testing.T) {
	t.Parallel()
	s, backend := newCloud(t)
	own := s.Site.Credentials[1]
	own.Username = "metalrun-absent"
	own.PrivateKey, _ = secrets.NewSSHKey()
	own.PublicKey, _ = secrets.SSHPublicKey(own.GetPrivateKey())
	host := sshd.Start(t, own.GetPublicKey())
	s.Machine.Spec.SshEndpoint = host.Addr
	s.Machine.Status = &v1.MachineStatus{Os: &v1.InstalledOs{ImageId: s.Image}}
	backend.server.Install = &baremetal.ServerInstall{User: host.User, Status: baremetal.ServerInstallStatusCompleted}
	backend.times(1, "GET "+serverID, badGateway)
	remote := open(t, s).RemoteExec

	if _, err := remote.BootID(t.Context()); err == nil || providers.IsPermanent(err) {
		t.Errorf("while Scaleway cannot be asked, a refusal is not certain, but got %v", err)
	}
	if _, err := remote.BootID(t.Context()); err != nil {
		t.Errorf("with Scaleway's user: %v", err)
	}

	backend.mu.Lock()
	backend.server.Install = nil
	backend.mu.Unlock()
	if _, err := remote.BootID(t.Context()); !errors.Is(err, providers.ErrLoginRefused) {
		t.Errorf("with no installation: %v", err)
	}
}
