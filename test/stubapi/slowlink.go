package stubapi

import (
	"io"
	"net"
	"sync/atomic"
	"testing"
	"time"
)

// SlowLink is a way to an edge that brings 256 KiB a second, so that an installer has a use for its peers.
type SlowLink struct {
	Addr   string
	isFast atomic.Bool
}

// NewSlowLink starts one that lasts as long as the test.
func NewSlowLink(t testing.TB, edge string) *SlowLink {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	l := &SlowLink{Addr: listener.Addr().String()}
	go func() {
		for {
			installer, err := listener.Accept()
			if err != nil {
				return
			}
			go l.relay(installer, edge)
		}
	}()
	return l
}

// SpeedUp lifts the limit.
func (l *SlowLink) SpeedUp() { l.isFast.Store(true) }

func (l *SlowLink) relay(installer net.Conn, addr string) {
	defer installer.Close()
	edge, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	go func() {
		_, _ = io.Copy(edge, installer) // either end may hang up
		edge.Close()
	}()
	buffer := make([]byte, 8<<10)
	for {
		n, err := edge.Read(buffer)
		if err != nil {
			return
		}
		if _, err := installer.Write(buffer[:n]); err != nil {
			return
		}
		if !l.isFast.Load() {
			time.Sleep(time.Duration(n) * time.Second / (256 << 10))
		}
	}
}
