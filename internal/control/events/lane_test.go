package events

import (
	"errors"
	"testing"

	"github.com/metalrun/metalrun/internal/control/store"
)

func TestATenantsBacklogsTogetherHoldNoMoreThanOne(t *testing.T) {
	const readers, eventBytes = 50, 1 << 20
	l := &lane{inbox: newInbox(), bounded: true, readers: map[*backlog]func(store.Event) bool{}}
	var stalled []*backlog
	for i := range int64(readers) {
		waiting := newBacklog()
		stalled = append(stalled, waiting)
		l.join(waiting, func(event store.Event) bool { return event.Seq == i })
	}
	reading := newBacklog()
	l.join(reading, func(store.Event) bool { return true })
	for seq := range int64(readers) {
		l.inbox.add(store.Event{Seq: seq, Size: eventBytes})
		l.dispatch()
		if taken, _, lost := reading.take(reading.nextSize(l.pieceBytes())); len(taken) != 1 || lost != nil {
			t.Fatalf("one that reads got %d events, and %v", len(taken), lost)
		}
	}

	held := 0
	for _, waiting := range stalled {
		taken, _, lost := waiting.take(eventBytes)
		held += store.SizeOf(taken)
		if len(taken) == 0 && !errors.Is(lost, errDropped) {
			t.Fatalf("one that lost its event is told %v", lost)
		}
	}
	if held > maxBacklogBytes {
		t.Errorf("they hold %d bytes", held)
	}
}

func TestABacklogIsTakenInPieces(t *testing.T) {
	waiting := newBacklog()
	for seq := range int64(5) {
		waiting.add(store.Event{Seq: seq, Size: 10})
	}
	var next int64
	for _, want := range []int{2, 2, 1} {
		<-waiting.ready
		taken, _, _ := waiting.take(waiting.nextSize(15))
		if len(taken) != want || taken[0].Seq != next {
			t.Fatalf("from %d it took %v", next, taken)
		}
		next += int64(want)
	}
}
