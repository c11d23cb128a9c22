package cli

import (
	"context"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var pinView = view[*v1.Pin]{"PEER PINNED IDENTITY OFFERED", func(p *v1.Pin) []string {
	return []string{p.GetPeer(), formatTime(p.GetPinnedAt()), p.GetIdentity(), p.GetOffered()}
}}

func (a *app) pinCommand() *cobra.Command {
	return group("pin", "See and replace trusted SSH host keys and BMC certificates",
		listCommand(a, pinView, "offered:*", a.listPins),
		a.apiCommand("accept PEER [IDENTITY]", "Trust an identity, by default the one that the peer last offered", a.acceptPin),
	)
}

func (a *app) acceptPin(ctx context.Context, args []string) error {
	req := &v1.AcceptPinRequest{Peer: args[0], Identity: args[1]}
	if req.GetIdentity() == "" {
		offered, err := a.offeredIdentity(ctx, req.GetPeer())
		if err != nil {
			return err
		}
		req.Identity = offered
	}
	pin, err := a.api.Pins.AcceptPin(ctx, req)
	if err != nil {
		return err
	}
	return pinView.print(a, pin)
}

func (a *app) offeredIdentity(ctx context.Context, peer string) (string, error) {
	pins, _, err := a.listPins(ctx, query{filter: "offered:* peer=" + strconv.Quote(peer)})
	if err != nil {
		return "", err
	}
	if len(pins) != 1 {
		return "", fmt.Errorf("%s has offered no other identity; see: metalrun pin list", peer)
	}
	return pins[0].GetOffered(), nil
}
