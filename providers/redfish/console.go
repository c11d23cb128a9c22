package redfish

import (
	"cmp"
	"context"
	"errors"
	"net"
	"slices"
	"strconv"

	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
)

type consoleService struct {
	ServiceEnabled       bool
	Port                 int
	ConsoleEntryCommand  string
	SharedWithManagerCLI bool
}

// ConsoleRoute is how a BMC says that its system's serial console is reached.
type ConsoleRoute struct {
	// Protocol is "ssh" or "ipmi".
	Protocol, HostPort string
	// Command starts the console, where an SSH login does not.
	Command string
}

// FindConsole prefers SSH, unless that login also leads to the BMC's own command line. The endpoint's
// option "console" overrides it.
func (b *BMC) FindConsole(ctx context.Context) (route ConsoleRoute, err error) {
	err = b.do(ctx, gate.StepHoldOff, func(s session) error {
		sys, err := s.system()
		if err != nil {
			return err
		}
		m, _ := s.manager(sys) // the system may say all that is needed
		route, err = b.chooseConsole(sys, m)
		return err
	})
	return route, err
}

func (b *BMC) chooseConsole(sys system, m manager) (ConsoleRoute, error) {
	ssh := sys.SerialConsole.SSH
	sol := sys.SerialConsole.IPMI
	hasSSH := ssh.ServiceEnabled && (!ssh.SharedWithManagerCLI || ssh.ConsoleEntryCommand != "")
	managerHasSOL := m.SerialConsole.ServiceEnabled && slices.Contains(m.SerialConsole.ConnectTypesSupported, "IPMI")
	hasSOL := sol.ServiceEnabled || managerHasSOL

	chosen := b.Endpoint.Options.Get("console")
	prefersSSH := !ssh.SharedWithManagerCLI || !hasSOL
	wantsSSH := chosen == "ssh" || (chosen == "" && prefersSSH)
	wantsSOL := chosen == "ipmi" || (chosen == "" && hasSOL)

	host, _, _ := net.SplitHostPort(b.Endpoint.HostPort)
	switch {
	case hasSSH && wantsSSH:
		port := strconv.Itoa(cmp.Or(ssh.Port, 22))
		return ConsoleRoute{Protocol: "ssh", HostPort: net.JoinHostPort(host, port), Command: ssh.ConsoleEntryCommand}, nil
	case wantsSOL:
		port := strconv.Itoa(cmp.Or(sol.Port, 623))
		return ConsoleRoute{Protocol: "ipmi", HostPort: net.JoinHostPort(host, port)}, nil
	}
	return ConsoleRoute{}, providers.Permanent(errors.New("it advertises no such serial console; " +
		"if it has IPMI's, add ?console=ipmi to spec.bmc_endpoint"))
}
