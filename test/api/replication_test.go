package api_test

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// replica is what an edge would hold.
type replica struct {
	*env
	position *v1.BootPosition
	machines map[string]*v1.BootEntry
	profiles map[string]bool
}

// pull applies one batch, and describes it.
func (r *replica) pull() string {
	r.Helper()
	service := v1.NewReplicationServiceClient(r.conn)
	stream := must(service.Replicate(withToken(r.ctx, edgeToken), &v1.ReplicateRequest{Position: r.position}))(r)
	kind := "delta"
	rows := 0
	for {
		changes := must(stream.Recv())(r)
		if changes.GetFull() {
			kind = "full"
			r.machines = map[string]*v1.BootEntry{}
			r.profiles = map[string]bool{}
		}
		for _, entry := range changes.GetEntries() {
			r.machines[entry.GetMachineId()] = entry
		}
		for _, profile := range changes.GetProfiles() {
			r.profiles[profile.GetProfileId()] = true
		}
		for _, id := range changes.GetRemovedMachineIds() {
			delete(r.machines, id)
		}
		for _, id := range changes.GetRemovedProfileIds() {
			delete(r.profiles, id)
		}
		rows += len(changes.GetEntries()) + len(changes.GetProfiles())
		rows += len(changes.GetRemovedMachineIds()) + len(changes.GetRemovedProfileIds())
		if changes.GetPosition() != nil {
			r.position = changes.GetPosition()
			return fmt.Sprintf("%s of %d: %v %v", kind, rows,
				slices.Sorted(maps.Keys(r.machines)), slices.Sorted(maps.Keys(r.profiles)))
		}
	}
}

func (r *replica) report(sightings ...*v1.Sighting) {
	r.Helper()
	request := &v1.ReportEdgeRequest{EdgeId: "e", Position: r.position, MachineCount: int32(len(r.machines)), Sightings: sightings}
	must(v1.NewReplicationServiceClient(r.conn).ReportEdge(withToken(r.ctx, edgeToken), request))(r)
}

func TestReplicationSendsOnlyWhatChanged(t *testing.T) {
	r := &replica{env: newEnv(t)}
	wantEqual(t, r.pull(), "full of 0: [] []")
	r.register(`{"machine_id": "a"}`)
	r.register(`{"machine_id": "b"}`)
	r.rest(200, "POST", "/v1/boot-profiles", `{"profile_id": "p", "machine_id": "a", "user_data": "#cloud-config"}`)
	wantText(t, r.rest(409, "POST", "/v1/boot-profiles", `{"profile_id": "q", "machine_id": "a"}`), "profile p")
	r.pull()

	r.register(`{"machine_id": "a", "spec": {"serial": "not in the boot tables"}}`)
	wantEqual(t, r.pull(), "delta of 0: [a b] [p]")
	r.register(`{"machine_id": "a", "spec": {"hostname": "new"}}`)
	wantEqual(t, r.pull(), "delta of 1: [a b] [p]")
	wantEqual(t, r.machines["a"].GetHostname(), "new")
	r.rest(200, "POST", "/v1/machines/a:setPhase", `{"phase": "RETIRED"}`)
	r.rest(200, "DELETE", "/v1/boot-profiles/p", "")
	wantEqual(t, r.pull(), "delta of 2: [b] []")

	r.rest(200, "POST", "/v1/edges:sync", "{}")
	wantEqual(t, r.pull(), "full of 1: [b] []")
	r.position.Stamp++ // the same revision, of another history
	wantEqual(t, r.pull(), "full of 1: [b] []")
}

func TestAFullSyncLargerThanAMessage(t *testing.T) {
	r := &replica{env: newEnv(t)}
	batch := &v1.BatchRegisterMachinesRequest{}
	for range 2500 {
		batch.Machines = append(batch.Machines, &v1.Machine{Labels: map[string]string{"k": strings.Repeat("v", 2000)}})
	}
	must(r.env.machines.BatchRegisterMachines(r.ctx, batch, grpc.MaxCallRecvMsgSize(64<<20)))(t)
	wantText(t, r.pull(), "full of 2500:")
}

func TestEdgesAreListedWithTheirLag(t *testing.T) {
	r := &replica{env: newEnv(t)}
	edge := func() *v1.Edge {
		r.rest(200, "GET", "/v1/events?page_size=1", "") // relays
		return parse[*v1.ListEdgesResponse](t, r.rest(200, "GET", "/v1/edges?filter=live%3Dtrue", "")).GetEdges()[0]
	}
	r.register(`{"machine_id": "a"}`)
	r.pull()
	r.report()
	if got := edge(); got.GetLagSeconds() != 0 || got.GetRevision() != r.position.GetRevision() || got.GetMachineCount() != 1 {
		t.Fatalf("an edge in step is %v", got)
	}
	r.register(`{"machine_id": "b"}`)
	if got := edge(); got.GetLagSeconds() <= 0 {
		t.Fatalf("an edge behind is %v", got)
	}
	r.position.Revision += 1000
	r.report()
	if got := edge(); got.GetRevision() != 0 {
		t.Fatalf("a revision of another database counted: %v", got)
	}
}

func TestUnknownMACsAreBoundedAndLeaveWhenAdopted(t *testing.T) {
	r := &replica{env: newEnv(t)}
	for batch := range 3 {
		var seen []*v1.Sighting
		for i := range 4000 {
			mac := fmt.Sprintf("02:00:00:%02x:%02x:%02x", batch, i>>8, i&255)
			seen = append(seen, &v1.Sighting{Mac: mac, Resource: "bootscript"})
		}
		r.report(seen...)
	}
	var kept int
	wantCode(t, r.database().QueryRow(r.ctx, "SELECT count(*) FROM unknown_macs").Scan(&kept), codes.OK)
	wantEqual(t, kept, 10_000)

	listed := func() int {
		reply := r.rest(200, "GET", "/v1/unknown-macs?filter=mac%3D0200.0002.0001", "")
		return len(parse[*v1.ListUnknownMacsResponse](t, reply).GetUnknownMacs())
	}
	wantEqual(t, listed(), 1)
	r.register(`{"spec": {"mac_addresses": ["02:00:00:02:00:01"]}}`)
	wantEqual(t, listed(), 0)
}
