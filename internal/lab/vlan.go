package lab

import (
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync/atomic"

	"github.com/vishvananda/netlink"
)

// Segment is a second subnet on a network, which machines reach only by tagging their frames. Nothing
// routes between the two. The tags are handled here, because the host's kernel may lack 802.1Q.
type Segment struct {
	// Addr is this process's address, in a /24.
	Addr netip.Addr

	ids []uint16
	// lastID is the VLAN that a machine last used, which is where replies go.
	lastID          atomic.Uint32
	trunk, untagged *os.File
}

const (
	// A frame has two MACs, and then either its type, or a tag of four bytes and its type.
	tagOffset = 12
	tagSize   = 4
	tagType   = 0x8100
	idMask    = 0xfff
)

// NewSegment makes a segment that one machine can reach through any of some VLANs.
func (n *Network) NewSegment(ids ...uint16) (*Segment, error) {
	trunk := newTap(n.Bridge + "-trunk")
	untagged := newTap(n.Bridge + "-tagged")
	if err := n.Attach(trunk); err != nil {
		return nil, err
	}
	if err := netlink.LinkAdd(untagged); err != nil {
		return nil, fmt.Errorf("make %s: %w", untagged.Name, err)
	}
	s := &Segment{
		Addr:     netip.AddrFrom4([4]byte{10, 78, n.number, 1}),
		ids:      ids,
		trunk:    trunk.Fds[0],
		untagged: untagged.Fds[0],
	}
	s.lastID.Store(uint32(ids[0]))
	address := &netlink.Addr{IPNet: &net.IPNet{IP: s.Addr.AsSlice(), Mask: net.CIDRMask(24, 32)}}
	if err := netlink.AddrAdd(untagged, address); err != nil {
		return nil, err
	}
	if err := netlink.LinkSetUp(untagged); err != nil {
		return nil, err
	}
	go copyFrames(s.untagged, s.trunk, s.untag)
	go copyFrames(s.trunk, s.untagged, s.tag)
	return s, nil
}

// Close removes the segment.
func (s *Segment) Close() {
	s.trunk.Close()
	s.untagged.Close()
}

func newTap(name string) *netlink.Tuntap {
	return &netlink.Tuntap{
		LinkAttrs:  netlink.LinkAttrs{Name: name},
		Mode:       netlink.TUNTAP_MODE_TAP,
		Flags:      netlink.TUNTAP_NO_PI,
		Queues:     1,
		NonPersist: true,
	}
}

// copyFrames passes on what convert makes of each frame, until from is closed.
func copyFrames(to, from *os.File, convert func([]byte) []byte) {
	buffer := make([]byte, 1<<16)
	for {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		if frame := convert(buffer[:n]); frame != nil {
			_, _ = to.Write(frame) // a switch may drop a frame
		}
	}
}

func (s *Segment) untag(frame []byte) []byte {
	if len(frame) < tagOffset+tagSize || binary.BigEndian.Uint16(frame[tagOffset:]) != tagType {
		return nil
	}
	id := binary.BigEndian.Uint16(frame[tagOffset+2:]) & idMask
	if !slices.Contains(s.ids, id) {
		return nil
	}
	s.lastID.Store(uint32(id))
	return slices.Delete(frame, tagOffset, tagOffset+tagSize)
}

func (s *Segment) tag(frame []byte) []byte {
	tag := binary.BigEndian.AppendUint32(nil, tagType<<16|s.lastID.Load())
	return slices.Insert(frame, tagOffset, tag...)
}
