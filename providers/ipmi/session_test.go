package ipmi

import (
	"context"
	"errors"
	"net"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/bougou/go-ipmi/pkg/types"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/bmc"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
	"github.com/metalrun/metalrun/providers/providertest"
	"github.com/metalrun/metalrun/test/board"
	"github.com/metalrun/metalrun/test/ipmisim"
)

// relay stands between a driver and its BMC. meddle gets each reply, and sends it as often and as late as it likes.
func relay(t *testing.T, b *BMC, meddle func(reply []byte, send func())) {
	front, err := net.ListenPacket("udp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { front.Close() })
	target := b.Endpoint.HostPort
	b.Endpoint.HostPort = front.LocalAddr().String()
	answer := func(back net.Conn, client net.Addr) {
		buffer := make([]byte, 4096)
		for {
			n, err := back.Read(buffer)
			if err != nil {
				return
			}
			reply := slices.Clone(buffer[:n])
			meddle(reply, func() { _, _ = front.WriteTo(reply, client) })
		}
	}
	go func() {
		backs := map[string]net.Conn{}
		buffer := make([]byte, 4096)
		for {
			n, client, err := front.ReadFrom(buffer)
			if err != nil {
				return
			}
			if backs[client.String()] == nil {
				back, err := net.Dial("udp", target)
				if err != nil {
					return
				}
				defer back.Close()
				backs[client.String()] = back
				go answer(back, client)
			}
			_, _ = backs[client.String()].Write(buffer[:n])
		}
	}()
}

func TestALateOrRepeatedReplyIsNoRefusedLogin(t *testing.T) {
	for name, step := range map[string]types.PayloadType{
		"Open Session": types.PayloadTypeRmcpOpenSessionResponse,
		"RAKP 2":       types.PayloadTypeRAKPMessage2,
		"RAKP 4":       types.PayloadTypeRAKPMessage4,
	} {
		for _, stall := range []time.Duration{0, 2500 * time.Millisecond, 3500 * time.Millisecond} {
			t.Run(name+" after "+stall.String(), func(t *testing.T) {
				b, _, _ := simulate(t)
				b.Endpoint.Options.Set("cipher", "3")
				var stalled atomic.Bool
				relay(t, b, func(reply []byte, send func()) {
					if payloadType(reply) == step && !stalled.Swap(true) {
						time.Sleep(stall)
						send()
					}
					send()
				})
				ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
				defer cancel()
				// A refused login is Permanent, and would end this at once.
				_, err := providers.ReadPower(ctx, providertest.NewJob(), b)
				if err != nil || !stalled.Load() {
					t.Fatalf("got %v; stalled is %v", err, stalled.Load())
				}
			})
		}
	}
}

func TestAnOperatorOnIPv6BootsASupermicro(t *testing.T) {
	t.Parallel()
	server := board.New("")
	endpoint, err := providers.ParseBMCEndpoint(server.IPMI(t, "::1", bmc.IPMI{Supermicro: true, Operator: true}))
	if err != nil {
		t.Fatal(err)
	}
	login := &v1.Credential{CredentialId: "rack", Username: board.Username, Password: board.Password}
	b := &BMC{
		Machine:  &v1.Machine{Spec: &v1.MachineSpec{BmcCredentialRef: "rack"}},
		Endpoint: endpoint,
		Gates:    &gate.Set{},
		Site:     &providertest.Site{Credentials: []*v1.Credential{login}},
	}
	ctx := t.Context()
	err = errors.Join(
		b.PowerOff(ctx), b.PressPowerButton(ctx),
		b.BootOnce(ctx, providers.BootDisk), b.PowerOn(ctx), b.PressPowerButton(ctx),
	)
	if history := server.History(); err != nil || !strings.HasPrefix(strings.Join(history, ", "), "cut, start Hdd, pressed") {
		t.Fatalf("%v; the power did %q", err, history)
	}
	b.Endpoint.Options.Set("privilegelevel", "administrator")
	if _, err := b.IsOn(ctx); !errors.Is(err, providers.ErrLoginRefused) || !strings.Contains(err.Error(), "must be an OPERATOR") {
		t.Fatalf("a privilege that it lacks gave %v", err)
	}
}

func TestAnOperatorOfOpenIPMI(t *testing.T) {
	b, login, _ := simulate(t)
	login.Username = ipmisim.Operator
	if err := errors.Join(b.BootOnce(t.Context(), providers.BootPXE), b.PowerOn(t.Context())); err != nil {
		t.Fatal(err)
	}
}
