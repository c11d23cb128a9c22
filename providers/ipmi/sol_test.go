package ipmi

import (
	"io"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/bougou/go-ipmi/pkg/types"
)

// openBMC keeps to the rules of sol_context.cpp in OpenBMC's phosphor-net-ipmid: a packet whose number or
// acknowledgement is not the expected one is dropped in silence, and output waits until the last is acknowledged.
// Its host repeats what is typed.
type openBMC struct {
	mu      sync.Mutex
	packets chan []byte
	// lose picks the packets to the console that get lost, by their count.
	lose func(count int) bool

	nextIn, lastOut uint8
	sent            int
	waiting         []byte
	unacknowledged  *types.SOLPayloadPacket
}

func (o *openBMC) emit(packet types.SOLPayloadPacket) {
	o.sent++
	if !o.lose(o.sent) {
		o.packets <- packet.Pack()
	}
}

func (o *openBMC) receive(packet types.SOLPayloadPacket) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if packet.SequenceNumber != 0 && packet.SequenceNumber != o.nextIn {
		return nil
	}
	if packet.AckedSequenceNumber != 0 {
		if o.unacknowledged == nil || packet.AckedSequenceNumber != o.lastOut {
			return nil
		}
		if int(packet.AcceptedCharacterCount) != len(o.unacknowledged.CharacterData) {
			return nil
		}
		o.unacknowledged = nil
	}
	if packet.SequenceNumber != 0 {
		o.nextIn = o.nextIn%15 + 1
		o.waiting = append(o.waiting, packet.CharacterData...)
		o.emit(types.SOLPayloadPacket{
			AckedSequenceNumber:    packet.SequenceNumber,
			AcceptedCharacterCount: uint8(len(packet.CharacterData)),
		})
	}
	return nil
}

// tick stands for both of its timers.
func (o *openBMC) tick() {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.unacknowledged == nil && len(o.waiting) > 0 {
		size := min(len(o.waiting), 20)
		o.lastOut = o.lastOut%15 + 1
		o.unacknowledged = &types.SOLPayloadPacket{SequenceNumber: o.lastOut, CharacterData: o.waiting[:size]}
		o.waiting = o.waiting[size:]
	}
	if o.unacknowledged != nil {
		o.emit(*o.unacknowledged)
	}
}

func TestAConsoleOnOpenBMC(t *testing.T) {
	typed := strings.Repeat("the quick brown fox; ", 40)
	for name, c := range map[string]struct {
		lose    func(int) bool
		wantErr string
	}{
		"a good link":           {lose: func(int) bool { return false }},
		"one packet in 7 lost":  {lose: func(count int) bool { return count%7 == 0 }},
		"a BMC that falls dumb": {lose: func(count int) bool { return count > 5 }, wantErr: "no longer answers"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				bmc := &openBMC{packets: make(chan []byte, 64), nextIn: 1, lose: c.lose}
				var shown strings.Builder
				decode := func(datagram []byte) (types.SOLPayloadPacket, error) {
					var packet types.SOLPayloadPacket
					err := packet.Unpack(datagram)
					return packet, err
				}
				stream := &solStream{out: &shown, packets: bmc.packets, send: bmc.receive, decode: decode}
				idle, leave := io.Pipe()
				ended := make(chan error, 1)
				go func() { ended <- stream.run(t.Context(), io.MultiReader(strings.NewReader(typed), idle)) }()
				for range 3000 { // five minutes, most of them idle
					time.Sleep(100 * time.Millisecond)
					bmc.tick()
				}
				leave.Close()

				err := <-ended
				if c.wantErr != "" && (err == nil || !strings.Contains(err.Error(), c.wantErr)) {
					t.Fatalf("got %v, want %q", err, c.wantErr)
				}
				if c.wantErr == "" && (err != nil || shown.String() != typed) {
					t.Fatalf("%v; it showed %q", err, shown.String())
				}
			})
		})
	}
}
