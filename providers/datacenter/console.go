package datacenter

import (
	"context"
	"io"

	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/ipmi"
	"github.com/metalrun/metalrun/providers/redfish"
	"github.com/metalrun/metalrun/providers/ssh"
)

// redfishConsole is whichever console a Redfish BMC advertises.
type redfishConsole struct {
	*redfish.BMC
	ssh ssh.Config
}

func (c redfishConsole) Attach(ctx context.Context, in io.Reader, out io.Writer, opened func()) error {
	route, err := c.FindConsole(ctx)
	if err != nil {
		return err
	}
	if route.Protocol == "ssh" {
		overSSH := ssh.Console{
			Config:       c.ssh,
			Site:         c.Site,
			HostPort:     route.HostPort,
			Command:      route.Command,
			CredentialID: c.Machine.GetSpec().GetBmcCredentialRef(),
		}
		return overSSH.Attach(ctx, in, out, opened)
	}
	endpoint := providers.BMCEndpoint{Scheme: "ipmi", HostPort: route.HostPort, Options: c.Endpoint.Options}
	overIPMI := &ipmi.BMC{Machine: c.Machine, Endpoint: endpoint, Site: c.Site, Gates: c.Gates}
	return overIPMI.Attach(ctx, in, out, opened)
}
