package edge

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/loop"
)

const (
	// requestTimeout bounds the wait for a request, and for the rest of one that has begun.
	requestTimeout = 10 * time.Second
	idleTimeout    = time.Minute
	// stallTimeout is how long the kernel lets a peer leave our data unread.
	stallTimeout = time.Minute
)

func listen(ctx context.Context, addr string) (net.Listener, error) {
	lc := net.ListenConfig{
		KeepAlive: -1, // the timeouts do its job, without four system calls for each connection
		Control: func(_, _ string, raw syscall.RawConn) (err error) {
			controlErr := raw.Control(func(fd uintptr) {
				err = errors.Join(
					unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(stallTimeout.Milliseconds())),
					// A connection is accepted once its request has come, which saves a wake-up.
					unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_DEFER_ACCEPT, 1))
			})
			return cmp.Or(controlErr, err)
		},
	}
	lc.SetMultipathTCP(false)
	return lc.Listen(ctx, "tcp", addr)
}

// serveTCP serves the edge's one port. Each connection starts in the express lane, which passes it on
// to the installer's relay if it speaks TLS, and to the HTTP server at the first request that is not simple.
func (e *edge) serveTCP(ctx context.Context, listener net.Listener, api v1.InstallerServiceClient) error {
	defer listener.Close()
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	routes, err := e.routes(ctx)
	if err != nil {
		return err
	}
	plain, secure := newHandover(listener.Addr()), newHandover(listener.Addr())
	web := &http.Server{
		Handler: routes, ReadTimeout: requestTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: 16 << 10,
		ErrorLog: slog.NewLogLogger(e.log.Handler(), slog.LevelDebug),
	}
	relay := e.newRelay(api)
	go func() { _ = web.Serve(plain) }()    // ends at Close
	go func() { _ = relay.Serve(secure) }() // ends at Stop
	defer web.Close()
	defer relay.Stop()

	// Goroutines are kept for the next connection, with their buffers and grown stacks.
	idle := make(chan net.Conn)
	serve := func(conn net.Conn) {
		lane := newExpress(e)
		for linger := time.NewTimer(time.Second); ; linger.Reset(time.Second) {
			switch unread := lane.serve(ctx, conn); {
			case len(unread) == 0:
				conn.Close()
			case unread[0] == tlsHandshake:
				secure.pass(conn, unread)
			default:
				plain.pass(conn, unread)
			}
			select {
			case conn = <-idle:
			case <-linger.C:
				return
			}
		}
	}
	for {
		conn, err := listener.Accept()
		if err != nil {
			// Out of file descriptors, most likely. Timeouts will free some.
			if loop.Pause(ctx, 20*time.Millisecond, nil) != nil {
				return nil
			}
			continue
		}
		select {
		case idle <- conn:
		default:
			go serve(conn)
		}
	}
}

const tlsHandshake = 0x16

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
