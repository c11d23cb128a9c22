package ssh

import (
	"cmp"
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
	client, err := (&Host{Config: c.Config, Site: c.Site}).login(ctx, dial, c.HostPort, providers.ConsolePeer(c.HostPort), c.CredentialID)
	if err != nil {
		return err
	}
	session, err := client.NewSession()
	if err != nil {
		return err
	}
	session.Stdout = out
	keys, err := session.StdinPipe()
	if err = cmp.Or(err, session.RequestPty("vt100", 24, 80, nil)); err == nil && c.Command != "" {
		err = session.Start(c.Command)
	} else if err == nil {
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
	if err := session.Wait(); ctx.Err() == nil {
		return err
	}
	return nil
}
