package ipmi

import (
	"context"
	"errors"
	"net"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/bougou/go-ipmi/pkg/types"
)

// link is the socket of one session. go-ipmi takes whatever comes next for the reply to a step of the login,
// and reads only while it waits for a reply. So link sorts what arrives, and remembers how the login went.
type link struct {
	net.Conn
	replies chan datagram
	// console gets the packets of Serial over LAN.
	console chan []byte

	mu       sync.Mutex
	deadline time.Time
	login    loginProgress
}

type datagram struct {
	data []byte
	err  error
}

// loginProgress is the latest step of a login.
type loginProgress struct {
	// sent is the request. It is PayloadTypeIPMI until the BMC has answered the greeting.
	sent     types.PayloadType
	answered bool
	status   types.RmcpStatusCode
}

// Offsets in an RMCP+ packet.
const (
	authTypeAt    = 4
	payloadTypeAt = 5
	loginStatusAt = 17
)

func dial(ctx context.Context, hostPort string) (*link, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "udp", hostPort)
	if err != nil {
		return nil, err
	}
	l := &link{Conn: conn, replies: make(chan datagram, 16), console: make(chan []byte, 64)}
	go l.receive()
	return l, nil
}

// Dial hands the link to go-ipmi, whose own dialing fails on an IPv6 address.
func (l *link) Dial(string, string) (net.Conn, error) { return l, nil }

func payloadType(packet []byte) types.PayloadType {
	if len(packet) <= loginStatusAt || types.AuthType(packet[authTypeAt]) != types.AuthTypeRMCPPlus {
		return types.PayloadTypeIPMI
	}
	return types.PayloadType(packet[payloadTypeAt] & 0x3f)
}

func isLogin(kind types.PayloadType) bool {
	return kind >= types.PayloadTypeRmcpOpenSessionRequest && kind <= types.PayloadTypeRAKPMessage4
}

// receive ends when the link is closed. What nobody reads in time is dropped, as the network might have.
func (l *link) receive() {
	defer close(l.replies)
	buffer := make([]byte, 4096)
	for {
		n, err := l.Conn.Read(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		packet := slices.Clone(buffer[:n])
		if payloadType(packet) == types.PayloadTypeSOL {
			sendOrDrop(l.console, packet)
		} else {
			sendOrDrop(l.replies, datagram{packet, err})
		}
	}
}

func sendOrDrop[T any](queue chan T, item T) {
	select {
	case queue <- item:
	default:
	}
}

// expects is false for a packet that comes late or twice, and would be taken for the next step of the login.
func (l *link) expects(packet []byte) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	waiting := isLogin(l.login.sent) && !l.login.answered
	kind := payloadType(packet)
	if !waiting {
		return !isLogin(kind)
	}
	if kind != l.login.sent+1 {
		return false
	}
	l.login.answered = true
	l.login.status = types.RmcpStatusCode(packet[loginStatusAt])
	return true
}

func (l *link) progress() loginProgress {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.login
}

func (l *link) Write(packet []byte) (int, error) {
	if kind := payloadType(packet); isLogin(kind) {
		l.mu.Lock()
		l.login = loginProgress{sent: kind}
		l.mu.Unlock()
	}
	return l.Conn.Write(packet)
}

func (l *link) SetReadDeadline(deadline time.Time) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.deadline = deadline
	return nil
}

func (l *link) Read(buffer []byte) (int, error) {
	l.mu.Lock()
	timeout := time.After(time.Until(l.deadline))
	l.mu.Unlock()
	for {
		select {
		case reply, open := <-l.replies:
			if !open {
				return 0, net.ErrClosed
			}
			if reply.err == nil && !l.expects(reply.data) {
				continue
			}
			return copy(buffer, reply.data), reply.err
		case <-timeout:
			return 0, &net.OpError{Op: "read", Net: "udp", Err: os.ErrDeadlineExceeded}
		}
	}
}
