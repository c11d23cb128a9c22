package ipmi

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/bougou/go-ipmi/pkg/command/transport"
	"github.com/bougou/go-ipmi/pkg/types"

	"github.com/metalrun/metalrun/providers/gate"
)

// codeNoEncryptedPayload is how Activate Payload refuses encryption.
const codeNoEncryptedPayload = 0x83

// Attach connects to the serial port by Serial over LAN.
func (b *BMC) Attach(ctx context.Context, in io.Reader, out io.Writer, opened func()) error {
	return b.do(ctx, gate.StepHoldOff, func(s session) error {
		if err := s.activateSOL(ctx); err != nil {
			return fmt.Errorf("start Serial over LAN: %w; check that it is enabled, and that no other tool holds it", err)
		}
		defer s.deactivateSOL(ctx)
		s.leave()
		opened()
		stream := &solStream{
			out:     out,
			packets: s.link.console,
			send:    func(packet types.SOLPayloadPacket) error { return s.sendSOL(ctx, packet) },
			decode:  func(datagram []byte) (types.SOLPayloadPacket, error) { return s.decodeSOL(ctx, datagram) },
		}
		return stream.run(ctx, in)
	})
}

// activateSOL asks for encryption, without which OpenBMC refuses a session that has a cipher.
func (s session) activateSOL(ctx context.Context) error {
	req := &transport.ActivatePayloadRequest{
		PayloadType:          types.PayloadTypeSOL,
		PayloadInstance:      1,
		EnableEncryption:     true,
		EnableAuthentication: true,
	}
	_, err := s.ActivatePayload(ctx, req)
	if completionCode(err) == codeNoEncryptedPayload {
		req.EnableEncryption = false
		req.EnableAuthentication = false
		_, err = s.ActivatePayload(ctx, req)
	}
	return err
}

// deactivateSOL frees the console for others, even after a cancel.
func (s session) deactivateSOL(ctx context.Context) {
	closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	req := &transport.DeactivatePayloadRequest{PayloadType: types.PayloadTypeSOL, PayloadInstance: 1}
	_, _ = s.DeactivatePayload(closing, req)
}

func (s session) sendSOL(ctx context.Context, packet types.SOLPayloadPacket) error {
	message, err := s.BuildRmcpRequest(ctx, &types.SOLPayloadRequest{SOLPayloadPacket: packet})
	if err != nil {
		return err
	}
	_, err = s.link.Write(message.Pack())
	return err
}

func (s session) decodeSOL(ctx context.Context, datagram []byte) (_ types.SOLPayloadPacket, err error) {
	// go-ipmi trusts the lengths in what it decrypts.
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("a malformed packet: %v", cause)
		}
	}()
	var reply types.SOLPayloadResponse
	err = s.ParseRmcpResponse(ctx, datagram, types.CommandSOLPayload, &reply)
	return reply.SOLPayloadPacket, err
}
