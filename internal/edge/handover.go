package edge

import (
	"context"
	"io"
	"net"
	"slices"
	"time"
)

// handover is a listener whose connections come from the express lane.
type handover struct {
	addr   net.Addr
	conns  chan net.Conn
	closed context.Context
	close  context.CancelFunc
}

func newHandover(addr net.Addr) *handover {
	h := &handover{addr: addr, conns: make(chan net.Conn)}
	h.closed, h.close = context.WithCancel(context.Background())
	return h
}

func (h *handover) pass(conn net.Conn, unread []byte) {
	_ = conn.SetDeadline(time.Time{})
	select {
	case h.conns <- &replayConn{conn, slices.Clone(unread)}:
	case <-h.closed.Done():
		conn.Close()
	}
}

func (h *handover) Accept() (net.Conn, error) {
	select {
	case conn := <-h.conns:
		return conn, nil
	case <-h.closed.Done():
		return nil, net.ErrClosed
	}
}

func (h *handover) Addr() net.Addr { return h.addr }

func (h *handover) Close() error {
	h.close()
	return nil
}

// replayConn gives back the bytes that were read before the handover.
type replayConn struct {
	net.Conn
	unread []byte
}

func (c *replayConn) Read(into []byte) (int, error) {
	if len(c.unread) == 0 {
		return c.Conn.Read(into)
	}
	n := copy(into, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

// ReadFrom keeps sendfile working for images.
func (c *replayConn) ReadFrom(from io.Reader) (int64, error) { return io.Copy(c.Conn, from) }
