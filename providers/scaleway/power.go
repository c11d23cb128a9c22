package scaleway

import (
	"context"
	"fmt"
	"time"

	"github.com/scaleway/scaleway-sdk-go/api/baremetal/v1"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// idleLooks is for how many poll intervals a server may rest in its old state after an order that was accepted.
const idleLooks = 6

// IsOn goes by the server's status, which may not follow an OS that has powered itself off.
func (s *server) IsOn(ctx context.Context) (bool, error) {
	var state v1.MachineStatus_PowerState
	err := s.with(ctx, func(api api) error {
		found, err := api.server()
		if err != nil {
			return err
		}
		if faulty(found) {
			return faultOf(found)
		}
		state = powerOf(found)
		if state == v1.MachineStatus_POWER_STATE_UNSPECIFIED {
			return fmt.Errorf("its status is %s, which does not tell whether it is on", found.Status)
		}
		return nil
	})
	return state == v1.MachineStatus_ON, err
}

func powerOf(found *baremetal.Server) v1.MachineStatus_PowerState {
	switch found.Status {
	case baremetal.ServerStatusReady, baremetal.ServerStatusStarting, baremetal.ServerStatusStopping:
		return v1.MachineStatus_ON
	case baremetal.ServerStatusStopped:
		return v1.MachineStatus_OFF
	}
	return v1.MachineStatus_POWER_STATE_UNSPECIFIED
}

func (s *server) PowerOn(ctx context.Context) error {
	return s.with(ctx, func(api api) error { return api.reach(baremetal.ServerStatusReady, api.start) })
}

// PowerOff is a cut: Scaleway's stop does not shut the OS down. So there is no PowerButton.
func (s *server) PowerOff(ctx context.Context) error {
	return s.with(ctx, func(api api) error { return api.reach(baremetal.ServerStatusStopped, api.stop) })
}

func (a api) start() error {
	_, err := a.metal.StartServer(&baremetal.StartServerRequest{ServerID: a.s.id, BootType: baremetal.ServerBootTypeNormal}, a.option)
	return err
}

func (a api) stop() error {
	_, err := a.metal.StopServer(&baremetal.StopServerRequest{ServerID: a.s.id}, a.option)
	return err
}

// reach gives at most one order. If only its reply is lost, the next call finds the change under way and waits for it.
func (a api) reach(want baremetal.ServerStatus, order func() error) error {
	found, err := a.await("its last operation to end", settled)
	if err != nil {
		return err
	}
	if found.Status == want {
		return nil
	}
	if err := order(); err != nil {
		return err
	}
	patientUntil := time.Now().Add(idleLooks * a.s.config.PollInterval)
	found, err = a.await("it to be "+want.String(), func(found *baremetal.Server) bool {
		return found.Status == want || (settled(found) && time.Now().After(patientUntil))
	})
	if err != nil {
		return err
	}
	if found.Status != want {
		return fmt.Errorf("the order was accepted, and its status is still %s", found.Status)
	}
	return nil
}

// settled reports whether a server takes orders. Its own status stays ready all through an installation.
func settled(found *baremetal.Server) bool {
	if install := found.Install; install != nil {
		if install.Status == baremetal.ServerInstallStatusToInstall || install.Status == baremetal.ServerInstallStatusInstalling {
			return false
		}
	}
	return found.Status == baremetal.ServerStatusReady || found.Status == baremetal.ServerStatusStopped
}
