package share

import (
	"errors"
	"slices"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

const (
	// maxWritten and maxComing bound one message from a peer.
	maxWritten = 4096
	maxComing  = 64
)

// offer is what a peer says that it has, and that it is getting from the edge.
type offer struct {
	has      bitset
	hasCount int
	coming   []uint32
}

var errBadOffer = errors.New("it offers chunks that the image does not have")

// hear takes in a peer's message. The first makes its link a source.
func (p *plan) hear(l *link, news *v1.WatchChunksResponse) error {
	if len(news.GetWritten()) > maxWritten || len(news.GetComing()) > maxComing {
		return errBadOffer
	}
	isUnknown := func(index uint32) bool { return index == 0 || uint64(index) >= uint64(p.size) }
	if slices.ContainsFunc(news.GetWritten(), isUnknown) || slices.ContainsFunc(news.GetComing(), isUnknown) {
		return errBadOffer
	}
	if !p.links[l] {
		p.links[l] = true
		l.offer = offer{has: newBitset(p.size)}
	}
	for _, index := range news.GetWritten() {
		if !l.has.has(index) {
			l.has.add(index)
			l.hasCount++
			p.addOffer(index)
		}
	}
	for _, index := range l.coming {
		p.removeOffer(index)
	}
	l.coming = news.GetComing()
	for _, index := range l.coming {
		p.addOffer(index)
	}
	return nil
}

// retract takes back one chunk of a link's offer.
func (p *plan) retract(l *link, index uint32) {
	if p.links[l] && l.has.has(index) {
		l.has.remove(index)
		p.removeOffer(index)
	}
}

// forget takes back all of it.
func (p *plan) forget(l *link) {
	if !p.links[l] {
		return
	}
	for index := range l.has.common(l.has) {
		p.removeOffer(index)
	}
	for _, index := range l.coming {
		p.removeOffer(index)
	}
	delete(p.links, l)
}

func (p *plan) hasAll(l *link) bool { return l.hasCount >= p.size-1 }

func (p *plan) addOffer(index uint32) {
	p.offers[index]++
	p.unoffered.remove(index)
}

func (p *plan) removeOffer(index uint32) {
	p.offers[index]--
	if p.offers[index] == 0 {
		p.unoffered.add(index)
	}
}
