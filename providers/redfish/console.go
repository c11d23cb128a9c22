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
	host, _, _ := net.SplitHostPort(b.Endpoint.HostPort)
	err = b.do(ctx, gate.StepHoldOff, func(s session) error {
		sys, err := s.system()
		if err != nil {
			return err
		}
		m, _ := s.manager(sys) // the system may say all that is needed
		secure, sol := sys.SerialConsole.SSH, sys.SerialConsole.IPMI
		hasSSH := secure.ServiceEnabled && (!secure.SharedWithManagerCLI || secure.ConsoleEntryCommand != "")
		hasSOL := sol.ServiceEnabled || (m.SerialConsole.ServiceEnabled && slices.Contains(m.SerialConsole.ConnectTypesSupported, "IPMI"))
		switch chosen := b.Endpoint.Options.Get("console"); {
		case hasSSH && (chosen == "ssh" || (chosen == "" && (!secure.SharedWithManagerCLI || !hasSOL))):
			route = ConsoleRoute{"ssh", net.JoinHostPort(host, strconv.Itoa(cmp.Or(secure.Port, 22))), secure.ConsoleEntryCommand}
		case chosen == "ipmi" || (chosen == "" && hasSOL):
			route = ConsoleRoute{Protocol: "ipmi", HostPort: net.JoinHostPort(host, strconv.Itoa(cmp.Or(sol.Port, 623)))}
		default:
			return providers.Permanent(errors.New("it advertises no such serial console; if it has IPMI's, add ?console=ipmi to spec.bmc_endpoint"))
		}
		return nil
	})
	return route, err
}
