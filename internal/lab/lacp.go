package lab

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"

	"github.com/mdlayher/packet"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// An LACP frame describes its sender, the actor, and then what that knows of its partner, in the same form:
// system priority and address, key, port priority and number, and state.
const (
	lacpFrameSize = 124
	actorAt       = 18
	partnerAt     = 38
	endLen        = 15
	// inAggregate is the state of a port that is active, wants a frame each second, and carries traffic.
	inAggregate = 0x3f
)

var switchMAC = net.HardwareAddr{0x02, 0, 0, 0, 0, 0xff}

// aggregate makes a port of the bridge one of a switch's link aggregate: it answers LACP until it is closed,
// and passes no frame to the aggregate's other ports. The host's kernel need not have bonding.
func aggregate(port netlink.Link, number uint16) (io.Closer, error) {
	if err := netlink.LinkSetIsolated(port, true); err != nil {
		return nil, fmt.Errorf("isolate %s: %w", port.Attrs().Name, err)
	}
	device, err := net.InterfaceByName(port.Attrs().Name)
	if err != nil {
		return nil, err
	}
	conn, err := packet.Listen(device, packet.Raw, unix.ETH_P_SLOW, nil)
	if err != nil {
		return nil, err
	}
	go answerLACP(conn, number)
	return conn, nil
}

// answerLACP sends each frame back, with its sender as the partner and the switch's port as the actor.
func answerLACP(conn *packet.Conn, port uint16) {
	frame := make([]byte, lacpFrameSize)
	for {
		if _, _, err := conn.ReadFrom(frame); err != nil {
			return
		}
		copy(frame[6:], switchMAC)
		copy(frame[partnerAt:partnerAt+endLen], frame[actorAt:])
		copy(frame[actorAt:], switchEnd(port))
		_, _ = conn.WriteTo(frame, &packet.Addr{HardwareAddr: frame[:6]}) // the next frame asks again
	}
}

func switchEnd(port uint16) []byte {
	const priority, key = 1, 1
	end := append([]byte{0, priority}, switchMAC...)
	end = append(end, 0, key, 0, priority)
	end = binary.BigEndian.AppendUint16(end, port)
	return append(end, inAggregate)
}
