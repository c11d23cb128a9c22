package share

import (
	"context"
	"slices"
	"time"
)

const (
	// maxFromPeers is how many chunks come from peers at once, each from another. More only crowd the link.
	maxFromPeers = 4
	// overdue is the age at which one of the last transfers is also tried from a second source.
	overdue = 2 * time.Second
	// sample bounds the search for a rare chunk.
	sample = 256
)

// plan decides which chunk to get from where. It does no I/O and takes no lock.
type plan struct {
	size    int
	workers int
	pace    pace

	// open are the chunks that have not arrived and are in no transfer.
	open      bitset
	openCount int
	transfers []*transfer
	// writing have arrived, and are not yet on the disk.
	writing []*transfer
	// written only grows, in the order of writing, and onDisk has the same chunks.
	written []uint32
	onDisk  bitset

	links map[*link]bool
	// offers counts for each chunk the peers that have it or say that it is coming. unoffered are those with none.
	offers    []uint16
	unoffered bitset
	// following comes after the last chunk that the edge was asked for.
	following uint32
}

// transfer is a request for a chunk.
type transfer struct {
	index uint32
	// from is nil for the edge.
	from  *link
	began time.Time
	// beside counts the transfers from the edge when it began, with itself.
	beside int
	cancel context.CancelFunc
}

// newPlan leaves out the first chunk. That comes before the others, and is changed before it is written.
func newPlan(size, workers int, now time.Time) *plan {
	p := &plan{
		size:      size,
		workers:   workers,
		pace:      newPace(workers, now),
		open:      newBitset(size),
		openCount: size - 1,
		onDisk:    newBitset(size),
		links:     map[*link]bool{},
		offers:    make([]uint16, size),
		unoffered: newBitset(size),
	}
	for index := uint32(1); int(index) < size; index++ {
		p.open.add(index)
		p.unoffered.add(index)
	}
	return p
}

func (p *plan) isComplete() bool { return len(p.written) == p.size-1 }

// next returns a transfer that is to be started, or nil.
func (p *plan) next(now time.Time) *transfer {
	if len(p.writing) >= p.workers {
		return nil
	}
	fromEdge := 0
	for _, t := range p.transfers {
		if t.from == nil {
			fromEdge++
		}
	}
	if len(p.transfers)-fromEdge < maxFromPeers {
		for l := range p.links {
			if index, found := p.chooseForPeer(l, now); found {
				return p.begin(&transfer{index: index, from: l, began: now})
			}
		}
	}
	if fromEdge >= p.pace.edgeWindow(len(p.links), now) {
		return nil
	}
	index, found := p.chooseForEdge(now)
	if !found {
		return nil
	}
	p.following = (index + 1) % uint32(p.size)
	return p.begin(&transfer{index: index, began: now, beside: fromEdge + 1})
}

func (p *plan) chooseForPeer(l *link, now time.Time) (index uint32, found bool) {
	if slices.ContainsFunc(p.transfers, func(t *transfer) bool { return t.from == l }) {
		return 0, false
	}
	if p.openCount > 0 {
		return p.rarest(l.has)
	}
	for _, t := range p.transfers {
		if now.Sub(t.began) >= overdue && l.has.has(t.index) && len(p.transfersOf(t.index)) == 1 {
			return t.index, true
		}
	}
	return 0, false
}

// chooseForEdge prefers what no peer offers, and takes the rest only while the peers are behind.
func (p *plan) chooseForEdge(now time.Time) (index uint32, found bool) {
	// A spinning disk is much quicker at chunks in a row.
	if p.open.has(p.following) && p.unoffered.has(p.following) {
		return p.following, true
	}
	for index := range p.open.common(p.unoffered) {
		return index, true
	}
	if !p.pace.peersAreBehind(now) {
		return 0, false
	}
	if p.openCount > 0 {
		return p.rarest(p.open)
	}
	isFromEdge := func(t *transfer) bool { return t.from == nil }
	for _, t := range p.transfers {
		if now.Sub(t.began) >= overdue && !slices.ContainsFunc(p.transfersOf(t.index), isFromEdge) {
			return t.index, true
		}
	}
	return 0, false
}

// rarest picks an open chunk that few peers have. That spreads new ones, and keeps each alive as peers leave.
func (p *plan) rarest(among bitset) (best uint32, found bool) {
	seen := 0
	for index := range p.open.common(among) {
		if seen == 0 || p.offers[index] < p.offers[best] {
			best = index
		}
		seen++
		if seen == sample {
			break
		}
	}
	return best, seen > 0
}

func (p *plan) transfersOf(index uint32) []*transfer {
	return slices.DeleteFunc(slices.Clone(p.transfers), func(t *transfer) bool { return t.index != index })
}

func (p *plan) begin(t *transfer) *transfer {
	if p.open.has(t.index) {
		p.open.remove(t.index)
		p.openCount--
	}
	p.transfers = append(p.transfers, t)
	return t
}

// failed opens a transfer's chunk again, unless another transfer has it or has brought it.
func (p *plan) failed(t *transfer) {
	at := slices.Index(p.transfers, t)
	if at < 0 {
		return
	}
	p.transfers = slices.Delete(p.transfers, at, at+1)
	if len(p.transfersOf(t.index)) == 0 {
		p.open.add(t.index)
		p.openCount++
	}
}

// arrived reports whether a transfer is the first to bring its chunk, and then cancels the others.
func (p *plan) arrived(t *transfer, now time.Time) (isFirst bool) {
	if !slices.Contains(p.transfers, t) {
		return false
	}
	for _, same := range p.transfersOf(t.index) {
		same.cancel()
	}
	p.transfers = slices.DeleteFunc(p.transfers, func(other *transfer) bool { return other.index == t.index })
	p.writing = append(p.writing, t)
	if t.from == nil {
		p.pace.edgeAnswered(t, now)
	} else {
		p.pace.peerAnswered(now)
	}
	return true
}

func (p *plan) wrote(t *transfer) {
	p.writing = slices.DeleteFunc(p.writing, func(other *transfer) bool { return other == t })
	p.written = append(p.written, t.index)
	p.onDisk.add(t.index)
}

// coming lists the chunks that are on their way from the edge to the disk.
func (p *plan) coming() (indexes []uint32) {
	for _, t := range slices.Concat(p.transfers, p.writing) {
		if t.from == nil {
			indexes = append(indexes, t.index)
		}
	}
	return indexes
}
