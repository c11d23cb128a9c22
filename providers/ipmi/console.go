package ipmi

import (
	"context"
	"fmt"
	"io"
	"time"

	goipmi "github.com/bougou/go-ipmi/pkg/client"
	"github.com/bougou/go-ipmi/pkg/command/transport"
	"github.com/bougou/go-ipmi/pkg/types"

	"github.com/metalrun/metalrun/providers/gate"
)

// Attach connects to the serial port by Serial over LAN.
func (b *BMC) Attach(ctx context.Context, in io.Reader, out io.Writer, opened func()) error {
	return b.inSession(ctx, gate.StepHoldOff, func(client *goipmi.Client, leave func()) error {
		_, err := client.ActivatePayload(ctx, &transport.ActivatePayloadRequest{PayloadType: types.PayloadTypeSOL, PayloadInstance: 1})
		if err != nil {
			return fmt.Errorf("start Serial over LAN: %w; check that it is enabled, and that no other tool holds it", err)
		}
		defer func() {
			closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
			defer cancel()
			_, _ = client.DeactivatePayload(closing, &transport.DeactivatePayloadRequest{PayloadType: types.PayloadTypeSOL, PayloadInstance: 1})
		}()
		leave()
		opened()
		return client.SOLStream(ctx, in, out, nil)
	})
}
