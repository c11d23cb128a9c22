// Package board is a server with no VM behind the lab's BMC. It keeps a history of what its power has done.
package board

import (
	"net"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/metalrun/metalrun/internal/lab/bmc"
)

// The login that its BMC takes.
const (
	Username = "admin"
	Password = "right"
)

// What a history holds. A start is followed by the override that it took, as in "start Pxe".
const (
	Cut      = "cut"
	Pressed  = "pressed"
	ShutDown = "shut down"
	Start    = "start "
)

// Never is the time that an OS which ignores its power button takes to shut down.
const Never = time.Duration(-1)

// Board is one server.
type Board struct {
	*bmc.BMC

	mu           sync.Mutex
	on           bool
	boots        int
	shutdownTime time.Duration
	history      []string
}

// New returns a server that is on, and that shuts down as soon as it is asked to.
func New(mac string) *Board {
	b := &Board{on: true}
	b.BMC = &bmc.BMC{Power: b, Username: Username, Password: Password, MAC: mac, UEFI: true}
	return b
}

// Redfish serves its BMC over HTTPS, and returns its bmc_endpoint.
func (b *Board) Redfish(t testing.TB) string {
	t.Helper()
	server, err := b.Listen("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { server.Close() })
	return "redfish://" + server.Addr
}

// IPMI serves its BMC over IPMI on a loopback address, and returns its bmc_endpoint.
func (b *Board) IPMI(t testing.TB, host string, settings bmc.IPMI) string {
	t.Helper()
	conn, err := net.ListenPacket("udp", net.JoinHostPort(host, "0"))
	if err != nil {
		t.Fatal(err)
	}
	var serving sync.WaitGroup
	serving.Go(func() {
		if err := b.ServeIPMI(conn, settings); err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(func() {
		conn.Close()
		serving.Wait()
	})
	return "ipmi://" + conn.LocalAddr().String()
}

// ShutsDownIn sets how long its OS takes to heed the power button.
func (b *Board) ShutsDownIn(duration time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.shutdownTime = duration
}

// History returns what has happened since it was last called.
func (b *Board) History() []string {
	b.mu.Lock()
	defer b.mu.Unlock()
	history := b.history
	b.history = nil
	return history
}

// Has reports whether something is in the history, and leaves that as it is.
func (b *Board) Has(event string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Contains(b.history, event)
}

// IsOn reports whether the power is on.
func (b *Board) IsOn() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.on
}

// PowerOff pulls the plug.
func (b *Board) PowerOff() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.goOff(Cut)
}

func (b *Board) goOff(how string) {
	if b.on {
		b.on = false
		b.history = append(b.history, how)
	}
}

// PowerOn starts it, unless it is on.
func (b *Board) PowerOn() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.on {
		b.on = true
		b.boots++
		b.history = append(b.history, Start+b.TakeOverride())
	}
	return nil
}

// PressButton has the OS of this boot shut down in its own time.
func (b *Board) PressButton() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.history = append(b.history, Pressed)
	if b.shutdownTime == Never {
		return
	}
	boot := b.boots
	time.AfterFunc(b.shutdownTime, func() {
		b.mu.Lock()
		defer b.mu.Unlock()
		if b.boots == boot {
			b.goOff(ShutDown)
		}
	})
}
