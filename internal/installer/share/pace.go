package share

import (
	"time"

	"github.com/metalrun/metalrun/internal/installer/prepared"
)

const (
	// quick is an answer of an edge whose link has room.
	quick = 100 * time.Millisecond
	// settling is how long after the start peers may yet turn up.
	settling = time.Second
	// staleAfter is how long the edge's last answer says anything about its speed.
	staleAfter = 30 * time.Second
)

// pace compares the edge's speed with that of the peers. It goes by what has arrived, so no claim can sway it.
type pace struct {
	began time.Time
	// isAlone means that the edge has said that there are no peers.
	isAlone bool

	// window is how many requests the edge seems to have room for, up to maxWindow.
	window, maxWindow int
	// edgeGap and peerGap are the times from one chunk to the next, and edgeLast and peerLast their latest arrivals.
	edgeGap, peerGap   time.Duration
	edgeLast, peerLast time.Time
}

func newPace(workers int, now time.Time) pace {
	return pace{began: now, window: 1, maxWindow: min(workers, prepared.MaxCalls), edgeLast: now, peerLast: now}
}

// edgeWindow is how many chunks the edge may be asked for at once. A busy edge is asked for few: what is in its queue
// is of no use to any peer yet.
func (p *pace) edgeWindow(reachedPeers int, now time.Time) int {
	if !p.isAlone && now.Sub(p.began) < settling {
		return p.window
	}
	return max(p.window, p.maxWindow/(reachedPeers+1))
}

func (p *pace) edgeAnswered(t *transfer, now time.Time) {
	took := now.Sub(t.began)
	p.edgeGap = took / time.Duration(t.beside)
	p.edgeLast = now
	if took < quick {
		p.window = min(p.window+1, p.maxWindow)
	} else {
		p.window = max(p.window/2, 1)
	}
}

func (p *pace) peerAnswered(now time.Time) {
	// Chunks come in bursts, so this is a moving average.
	p.peerGap += (now.Sub(p.peerLast) - p.peerGap) / 4
	p.peerLast = now
}

// peersAreBehind reports whether all peers together bring chunks more slowly than the edge would.
func (p *pace) peersAreBehind(now time.Time) bool {
	return max(p.peerGap, now.Sub(p.peerLast)) >= p.edgeGap || now.Sub(p.edgeLast) > staleAfter
}
