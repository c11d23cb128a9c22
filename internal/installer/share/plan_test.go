package share

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// The model's links each carry a chunk in stepsPerChunk steps, shared evenly among their transfers.
const (
	step          = 25 * time.Millisecond
	stepsPerChunk = 10
	chunks        = 96
)

// node is an installer in a model of a network, which has its own clock and no I/O.
type node struct {
	plan *plan
	// peers has the other end of each link, and told how many of its chunks that has told of.
	peers map[*link]*node
	told  map[*link]int
	// carried is the part of each transfer that has come.
	carried map[*transfer]float64
}

func newModel(t *testing.T, size int, now time.Time) (nodes []*node) {
	connect := func(from, to *node) {
		l := &link{}
		from.peers[l] = to
		if err := from.plan.hear(l, &v1.WatchChunksResponse{}); err != nil {
			t.Fatal(err)
		}
	}
	for range size {
		n := &node{plan: newPlan(1+chunks, 8, now), peers: map[*link]*node{}, told: map[*link]int{}, carried: map[*transfer]float64{}}
		for _, i := range rand.Perm(len(nodes))[:min(len(nodes), 10)] {
			connect(n, nodes[i])
			connect(nodes[i], n)
		}
		nodes = append(nodes, n)
	}
	return nodes
}

// look takes in the peers' news, and starts transfers. A peer that is done has left at once.
func (n *node) look(t *testing.T, now time.Time) {
	for l, other := range n.peers {
		if other.plan.isComplete() {
			for _, cut := range slices.Clone(n.plan.transfers) {
				if cut.from == l {
					n.plan.failed(cut)
				}
			}
			n.plan.forget(l)
			delete(n.peers, l)
			continue
		}
		if err := n.plan.hear(l, &v1.WatchChunksResponse{Written: other.plan.written[n.told[l]:], Coming: other.plan.coming()}); err != nil {
			t.Fatal(err)
		}
		n.told[l] = len(other.plan.written)
	}
	for begun := n.plan.next(now); begun != nil; begun = n.plan.next(now) {
		begun.cancel = func() {}
	}
}

// carry moves every transfer on by a step, and returns how many chunks the edge has sent in it.
func carry(nodes []*node, now time.Time) (fromEdge float64) {
	uploads := map[*node]int{} // nil is the edge
	for _, n := range nodes {
		for _, t := range n.plan.transfers {
			uploads[n.peers[t.from]]++
		}
	}
	for _, n := range nodes {
		transfers := slices.Clone(n.plan.transfers)
		for _, t := range transfers {
			part := 1 / float64(stepsPerChunk*max(len(transfers), uploads[n.peers[t.from]]))
			n.carried[t] += part
			if t.from == nil {
				fromEdge += part
			}
			if n.carried[t] >= 1 && n.plan.arrived(t, now) {
				n.plan.wrote(t)
			}
		}
	}
	return fromEdge
}

func TestThePlansOfAFleetSpareTheEdge(t *testing.T) {
	now := time.Now()
	nodes := newModel(t, 32, now)
	var copies, times float64
	for len(nodes) > 0 && times <= 3 {
		for _, n := range nodes {
			n.look(t, now)
		}
		now = now.Add(step)
		copies += carry(nodes, now) / chunks
		times += 1.0 / (chunks * stepsPerChunk)
		nodes = slices.DeleteFunc(nodes, func(n *node) bool { return n.plan.isComplete() })
	}
	t.Logf("the edge has sent %.2f copies, in %.2f times the time of one", copies, times)
	if len(nodes) > 0 {
		t.Errorf("%d are not done", len(nodes))
	}
}
