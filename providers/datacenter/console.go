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
		return ssh.Console{
			Config: c.ssh, Site: c.Site, HostPort: route.HostPort, Command: route.Command, CredentialID: c.Machine.GetSpec().GetBmcCredentialRef(),
		}.Attach(ctx, in, out, opened)
	}
	endpoint := providers.BMCEndpoint{Scheme: "ipmi", HostPort: route.HostPort, Options: c.Endpoint.Options}
	return (&ipmi.BMC{Machine: c.Machine, Endpoint: endpoint, Site: c.Site, Gates: c.Gates}).Attach(ctx, in, out, opened)
}
