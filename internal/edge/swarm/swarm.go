// Package swarm decides which of the installers that write one image know each other. Each knows a few, picked at
// random, so a chunk reaches thousands in a few hops, and a join or a leave costs the same however many there are.
package swarm

import (
	"math/rand/v2"
	"sync"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/loop"
)

const (
	// wantedPeers is how many a member is given. Those that come later may bring that to maxPeers.
	wantedPeers = 10
	// maxPeers bounds an installer's connections, and so its memory.
	maxPeers = 24
	// draws bounds the search for members with room.
	draws = 128
)

// Swarms holds a swarm for each version that is being written. Its zero value is ready.
type Swarms struct {
	mu        sync.Mutex
	byVersion map[string][]*Member
	byAttempt map[string]*Member
}

// Member is an installer in a swarm.
type Member struct {
	// Changed is raised when Peers has another answer.
	Changed loop.Signal

	swarms             *Swarms
	attemptID, version string
	listing            *v1.SharePeer
	// index is its place in byVersion.
	index int
	// peers is nil once it has left.
	peers map[*Member]bool
}

// Join adds an attempt, in place of any earlier member for it. The listing is what its peers are told.
func (s *Swarms) Join(attemptID, version string, listing *v1.SharePeer) *Member {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.byAttempt == nil {
		s.byVersion = map[string][]*Member{}
		s.byAttempt = map[string]*Member{}
	}
	if earlier := s.byAttempt[attemptID]; earlier != nil {
		s.remove(earlier)
	}
	m := &Member{
		Changed:   loop.NewSignal(),
		swarms:    s,
		attemptID: attemptID,
		version:   version,
		listing:   listing,
		index:     len(s.byVersion[version]),
		peers:     map[*Member]bool{},
	}
	s.byVersion[version] = append(s.byVersion[version], m)
	s.byAttempt[attemptID] = m
	s.introduce(m)
	m.Changed.Raise()
	return m
}

// introduce finds peers for a member that has too few.
func (s *Swarms) introduce(m *Member) {
	members := s.byVersion[m.version]
	for range draws {
		if len(m.peers) >= min(wantedPeers, len(members)-1) {
			return
		}
		other := members[rand.IntN(len(members))]
		if other == m || m.peers[other] || len(other.peers) >= maxPeers {
			continue
		}
		m.peers[other] = true
		other.peers[m] = true
		m.Changed.Raise()
		other.Changed.Raise()
	}
}

func (s *Swarms) remove(m *Member) {
	members := s.byVersion[m.version]
	last := len(members) - 1
	members[m.index] = members[last]
	members[m.index].index = m.index
	members[last] = nil
	s.byVersion[m.version] = members[:last]
	if last == 0 {
		delete(s.byVersion, m.version)
	}
	delete(s.byAttempt, m.attemptID)

	for other := range m.peers {
		delete(other.peers, m)
		other.Changed.Raise()
		s.introduce(other)
	}
	m.peers = nil
	m.Changed.Raise()
}

// Leave may be called more than once.
func (m *Member) Leave() {
	m.swarms.mu.Lock()
	defer m.swarms.mu.Unlock()
	if m.peers != nil {
		m.swarms.remove(m)
	}
}

// Peers lists those that the member may serve and fetch from. isMember is false once it has left or been replaced.
func (m *Member) Peers() (peers []*v1.SharePeer, isMember bool) {
	m.swarms.mu.Lock()
	defer m.swarms.mu.Unlock()
	for other := range m.peers {
		peers = append(peers, other.listing)
	}
	return peers, m.peers != nil
}
