package ipmi

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/bougou/go-ipmi/pkg/types"
)

const (
	// solChunk fits the smallest buffers that BMCs have.
	solChunk = 32
	// Keys are sent again after solRetry, solTries times in all.
	solRetry = 500 * time.Millisecond
	solTries = 6
	// solGivenUp packets in a row may go unanswered.
	solGivenUp = 3
	// After solIdle with nothing heard, an empty packet asks whether the BMC is still there.
	solIdle = 30 * time.Second

	solLastNumber   = 15
	solDeactivating = 1 << 4
)

// solStream carries a console both ways. go-ipmi's own stream polls, and repeats its last acknowledgement
// in each poll; OpenBMC drops a packet whose acknowledgement is out of turn, and the keys in it. Here each
// acknowledgement travels alone, and only in answer to output.
type solStream struct {
	out     io.Writer
	packets <-chan []byte
	send    func(types.SOLPayloadPacket) error
	decode  func([]byte) (types.SOLPayloadPacket, error)

	// pending is the packet that the BMC has yet to acknowledge, or nil. It has been sent tries times.
	pending *types.SOLPayloadPacket
	tries   int
	// number is that of the latest packet of ours.
	number uint8
	// unsent holds keys that wait their turn.
	unsent []byte
	// unanswered counts the packets in a row that were given up.
	unanswered int
	// shown is the latest output, by which a repeat of it is known.
	shown types.SOLPayloadPacket
}

// run returns once in has ended, and what it held has been sent.
func (s *solStream) run(ctx context.Context, in io.Reader) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	keys := readKeys(ctx, in)
	timer := time.NewTimer(solRetry)
	defer timer.Stop()
	// The first packet is empty, since a BMC that remembers an earlier console may take it for a repeat.
	if err := s.begin(); err != nil {
		return err
	}
	for {
		if s.pending == nil && len(s.unsent) > 0 {
			if err := s.begin(); err != nil {
				return err
			}
			timer.Reset(solRetry)
		}
		typing := keys
		if s.pending != nil {
			typing = nil
		}

		var err error
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case typed := <-typing:
			if errors.Is(typed.err, io.EOF) {
				return nil
			}
			s.unsent = typed.data
			err = typed.err
		case datagram := <-s.packets:
			err = s.receive(datagram)
			if s.pending == nil {
				timer.Reset(solIdle)
			}
		case <-timer.C:
			err = s.timeOut()
			timer.Reset(solRetry)
		}
		if err != nil {
			return err
		}
	}
}

// readKeys sends what is typed, and last the error that ends it.
func readKeys(ctx context.Context, in io.Reader) <-chan datagram {
	keys := make(chan datagram)
	pass := func(typed datagram) {
		select {
		case keys <- typed:
		case <-ctx.Done():
		}
	}
	go func() {
		for ctx.Err() == nil {
			buffer := make([]byte, solChunk)
			n, err := in.Read(buffer)
			if n > 0 {
				pass(datagram{data: buffer[:n]})
			}
			if err != nil {
				pass(datagram{err: err})
				return
			}
		}
	}()
	return keys
}

// begin sends the keys that wait, if any, under a new number.
func (s *solStream) begin() error {
	s.number = s.number%solLastNumber + 1
	s.pending = &types.SOLPayloadPacket{SequenceNumber: s.number, CharacterData: s.unsent}
	s.unsent = nil
	s.tries = 1
	return s.send(*s.pending)
}

// timeOut sends a packet again, and in the end tries the next number: if only its acknowledgement was lost,
// OpenBMC has moved on, and drops each repeat in silence.
func (s *solStream) timeOut() error {
	switch {
	case s.pending == nil:
		return s.begin()
	case s.tries < solTries:
		s.tries++
		return s.send(*s.pending)
	case s.unanswered == solGivenUp:
		return errors.New("it no longer answers on Serial over LAN")
	}
	s.unanswered++
	return s.begin()
}

func (s *solStream) receive(datagram []byte) error {
	packet, err := s.decode(datagram)
	if err != nil {
		return nil //nolint:nilerr // a damaged packet is sent again
	}
	if packet.ControlByte&solDeactivating != 0 {
		return errors.New("it has closed Serial over LAN")
	}
	if s.pending != nil && packet.AckedSequenceNumber == s.pending.SequenceNumber {
		s.acknowledged(packet)
	}
	if packet.SequenceNumber == 0 {
		return nil
	}

	// A repeat may have grown since it was first sent.
	fresh := packet.CharacterData
	if packet.SequenceNumber == s.shown.SequenceNumber {
		fresh = fresh[min(len(s.shown.CharacterData), len(fresh)):]
	}
	s.shown = packet
	if len(fresh) > 0 {
		if _, err := s.out.Write(fresh); err != nil {
			return err
		}
	}
	return s.send(types.SOLPayloadPacket{
		AckedSequenceNumber:    packet.SequenceNumber,
		AcceptedCharacterCount: uint8(len(packet.CharacterData)),
	})
}

// acknowledged queues the rest of keys that were taken in part. Keys that were refused whole, as they are while
// the machine is off, are lost as on a real serial line.
func (s *solStream) acknowledged(reply types.SOLPayloadPacket) {
	keys := s.pending.CharacterData
	if taken := int(reply.AcceptedCharacterCount); taken > 0 && taken < len(keys) {
		s.unsent = keys[taken:]
	}
	s.pending = nil
	s.unanswered = 0
}
