package swarm

import (
	"fmt"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func join(s *Swarms, attempt, version string) *Member {
	return s.Join(attempt, version, &v1.SharePeer{MachineId: attempt})
}

// checkSwarm requires that members know few others, each both ways, and that all are a few hops from the first.
func checkSwarm(t *testing.T, members []*Member) {
	t.Helper()
	hops := map[*Member]int{members[0]: 0}
	for queue := []*Member{members[0]}; len(queue) > 0; queue = queue[1:] {
		m := queue[0]
		if len(m.peers) < wantedPeers || len(m.peers) > maxPeers || hops[m] > 10 {
			t.Fatalf("%s has %d peers, and is %d hops away", m.attemptID, len(m.peers), hops[m])
		}
		for other := range m.peers {
			if !other.peers[m] || other.version != m.version {
				t.Fatalf("%s of %s knows %s of %s, which knows it: %v", m.attemptID, m.version, other.attemptID, other.version, other.peers[m])
			}
			if _, seen := hops[other]; !seen {
				hops[other] = hops[m] + 1
				queue = append(queue, other)
			}
		}
	}
	if len(hops) != len(members) {
		t.Fatalf("%d of %d members are connected", len(hops), len(members))
	}
}

func TestThousandsStayConnectedAndLeaveNothingBehind(t *testing.T) {
	var s Swarms
	var members []*Member
	for i := range 5000 {
		members = append(members, join(&s, fmt.Sprint(i), "a"))
	}
	foreign := join(&s, "foreign", "b")
	checkSwarm(t, members)
	for _, m := range members[:4000] {
		m.Leave()
	}
	checkSwarm(t, members[4000:])
	if peers, _ := foreign.Peers(); len(peers) > 0 {
		t.Errorf("a member of another version knows %v", peers)
	}
	for _, m := range append(members, foreign) {
		m.Leave()
	}
	if len(s.byAttempt) != 0 || len(s.byVersion) != 0 {
		t.Errorf("%d members and %d versions are left", len(s.byAttempt), len(s.byVersion))
	}
}

func TestAnAttemptIsAMemberOnlyOnce(t *testing.T) {
	var s Swarms
	other := join(&s, "other", "a")
	first := join(&s, "twice", "a")
	second := join(&s, "twice", "a")
	if _, isMember := first.Peers(); isMember {
		t.Error("the first is still a member")
	}
	first.Leave()
	if peers, _ := other.Peers(); len(peers) != 1 || peers[0] != second.listing || len(s.byAttempt) != 2 {
		t.Errorf("the other knows %v, among %d members", peers, len(s.byAttempt))
	}
}
