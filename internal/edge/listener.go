package edge

import (
	"context"
	"net"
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
		Control: func(_, _ string, raw syscall.RawConn) error {
			var optionsErr error
			if err := raw.Control(func(fd uintptr) { optionsErr = setSocketOptions(int(fd)) }); err != nil {
				return err
			}
			return optionsErr
		},
	}
	lc.SetMultipathTCP(false)
	return lc.Listen(ctx, "tcp", addr)
}

func setSocketOptions(fd int) error {
	err := unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(stallTimeout.Milliseconds()))
	if err != nil {
		return err
	}
	// A connection is accepted once its request has come, which saves a wake-up.
	return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_DEFER_ACCEPT, 1)
}

// serveTCP serves the edge's one port. Each connection starts in the express lane, which passes it on
// to the installer's relay if it speaks TLS, and to the HTTP server at the first request that is not simple.
func (e *edge) serveTCP(ctx context.Context, listener net.Listener, api v1.InstallerServiceClient) error {
	defer listener.Close()
	stop := context.AfterFunc(ctx, func() { listener.Close() })
	defer stop()
	routes, err := e.routes(ctx)
	if err != nil {
		return err
	}
	plain := newHandover(listener.Addr())
	secure := newHandover(listener.Addr())
	web := e.newHTTPServer(routes)
	relay := e.newRelay(api)
	go func() { _ = web.Serve(plain) }()    // ends at Close
	go func() { _ = relay.Serve(secure) }() // ends at Stop
	defer web.Close()
	defer relay.Stop()

	// Goroutines are kept for the next connection, with their buffers and grown stacks.
	idle := make(chan net.Conn)
	serve := func(conn net.Conn) {
		lane := newExpress(e)
		linger := time.NewTimer(time.Second)
		for {
			unread := lane.serve(ctx, conn)
			switch {
			case len(unread) == 0:
				conn.Close()
			case unread[0] == tlsHandshake:
				secure.pass(conn, unread)
			default:
				plain.pass(conn, unread)
			}
			select {
			case conn = <-idle:
				linger.Reset(time.Second)
			case <-linger.C:
				return
			}
		}
	}
	for {
		conn, err := listener.Accept()
		if err != nil {
			// Out of file descriptors, most likely. Timeouts will free some.
			if err := loop.Pause(ctx, 20*time.Millisecond, nil); err != nil {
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

// tlsHandshake is the first byte that a TLS client sends.
const tlsHandshake = 0x16
