package ssh

import (
	"context"
	"io"
	"net"
	"time"

	"github.com/metalrun/metalrun/providers"
)

// Console is a serial console that a BMC offers over SSH.
type Console struct {
	Config
	Site                   providers.Site
	HostPort, CredentialID string
	// Command starts the console. It is the session's only program, so that whoever leaves the console
	// is not left at the BMC's command line.
	Command string
}

// Attach logs in to the BMC, and copies both ways.
func (c Console) Attach(ctx context.Context, in io.Reader, out io.Writer, opened func()) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	dial := (&net.Dialer{Timeout: 10 * time.Second}).DialContext
	bmc := &Host{Config: c.Config, Site: c.Site}
	client, err := bmc.login(ctx, dial, c.HostPort, providers.ConsolePeer(c.HostPort), c.CredentialID)
	if err != nil {
		return err
	}
	session, err := client.NewSession()
	if err != nil {
		return err
	}
	session.Stdout = out
	keys, err := session.StdinPipe()
	if err != nil {
		return err
	}
	if err := session.RequestPty("vt100", 24, 80, nil); err != nil {
		return err
	}
	if c.Command != "" {
		err = session.Start(c.Command)
	} else {
		err = session.Shell()
	}
	if err != nil {
		return err
	}
	opened()
	go func() {
		_, _ = io.Copy(keys, in)
		cancel()
	}()
	err = session.Wait()
	if ctx.Err() != nil {
		return nil // the user has left
	}
	return err
}
