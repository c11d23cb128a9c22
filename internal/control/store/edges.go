package store

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/filter"
)

const (
	// edgeLiveness is how long after its last report an edge is still waited for.
	edgeLiveness   = 15 * time.Second
	maxUnknownMACs = 10_000
)

var edges = table[*v1.Edge]{
	noun: "edge",
	from: "edges",
	key:  "edge_id",
	fields: withFields(textFields("edge_id", "last_error"), filter.Schema{
		"revision":      {Type: filter.Number, Column: "revision"},
		"machine_count": {Type: filter.Number, Column: "machine_count"},
		"live":          {Type: filter.Bool, Column: "live_until > now()"},
		"last_seen":     timeField("last_seen"),
	}),
	columns: `greatest(revision, 0), machine_count, last_error, last_seen, live_until > now(), boot_files, requests,
		coalesce((SELECT extract(epoch FROM now() - ts)::float8 FROM events WHERE boot AND seq > revision ORDER BY seq LIMIT 1), 0)`,
	scan: func(row pgx.Row, key *string) (*v1.Edge, error) {
		edge := &v1.Edge{}
		var seen time.Time
		err := row.Scan(key, &edge.Revision, &edge.MachineCount, &edge.LastError, &seen,
			&edge.Live, &edge.BootFiles, &edge.RequestCount, &edge.LagSeconds)
		if err != nil {
			return nil, err
		}
		edge.EdgeId = *key
		edge.LastSeen = timestamppb.New(seen)
		return edge, nil
	},
}

var unknownMACs = table[*v1.UnknownMac]{
	noun:    "MAC",
	from:    "unknown_macs",
	key:     "mac",
	columns: "ip, edge_id, first_seen, last_seen",
	where:   "NOT EXISTS (SELECT FROM machine_macs adopted WHERE adopted.mac = unknown_macs.mac)",
	fields: withFields(textFields("ip", "edge_id"), filter.Schema{
		"mac":        {Column: "mac", Canonical: canonicalMAC},
		"first_seen": timeField("first_seen"),
		"last_seen":  timeField("last_seen"),
	}),
	scan: func(row pgx.Row, key *string) (*v1.UnknownMac, error) {
		unknown := &v1.UnknownMac{}
		var first, last time.Time
		if err := row.Scan(key, &unknown.Ip, &unknown.EdgeId, &first, &last); err != nil {
			return nil, err
		}
		unknown.Mac = *key
		unknown.FirstSeen = timestamppb.New(first)
		unknown.LastSeen = timestamppb.New(last)
		return unknown, nil
	},
}

// Edges returns a page of edges.
func (s *Store) Edges(ctx context.Context, query Query) (Page[*v1.Edge], error) {
	return edges.list(ctx, s.pool, query)
}

// UnknownMACs returns a page of the MACs that netbooted and belong to no machine.
func (s *Store) UnknownMACs(ctx context.Context, query Query) (Page[*v1.UnknownMac], error) {
	return unknownMACs.list(ctx, s.pool, query)
}

// EdgesBehind returns how many edges are live, and those of them that have not acknowledged a revision.
func (s *Store) EdgesBehind(ctx context.Context, revision int64) (live int, behind []string, err error) {
	rows, err := s.q.LiveEdges(ctx)
	if err != nil {
		return 0, nil, err
	}
	for _, edge := range rows {
		if edge.Revision < revision {
			behind = append(behind, edge.EdgeID)
		}
	}
	return len(rows), behind, nil
}

// ReportEdge records an edge's state and its sightings. Those of unknown MACs, which anyone on the boot
// network can make up, go to a bounded list and not to the event log.
func (s *Store) ReportEdge(ctx context.Context, report *v1.ReportEdgeRequest) error {
	state := db.ReportEdgeParams{
		EdgeID:         report.GetEdgeId(),
		Revision:       report.GetPosition().GetRevision(),
		Stamp:          stampTime(report.GetPosition()),
		MachineCount:   report.GetMachineCount(),
		LastError:      report.GetLastError(),
		BootFiles:      report.GetBootFiles(),
		Requests:       report.GetRequests(),
		PreparesImages: report.GetPreparesImages(),
	}
	if !report.GetLeaving() {
		state.LiveSeconds = edgeLiveness.Seconds()
	}
	return s.inTx(WithActor(ctx, "edge:"+state.EdgeID), func(t *tx) error {
		customers, err := t.customersOf(ctx, report.GetSightings())
		if err != nil {
			return err
		}
		unknown := map[string]string{}
		for _, seen := range report.GetSightings() {
			if id := seen.GetMachineId(); id != "" {
				t.emitSighting(seen, customers[id])
			} else if seen.GetMac() != "" {
				unknown[seen.GetMac()] = cmp.Or(seen.GetIp(), unknown[seen.GetMac()])
			}
		}
		t.saveUnknownMACs(ctx, state.EdgeID, unknown)
		return t.ReportEdge(ctx, state)
	})
}

func (t *tx) emitSighting(seen *v1.Sighting, customerID string) {
	t.emit(&v1.Event{
		Type:       "boot.fetched",
		ResourceId: seen.GetMachineId(),
		MachineId:  seen.GetMachineId(),
		CustomerId: customerID,
		Message:    strings.TrimSuffix(seen.GetResource()+": "+seen.GetOutcome(), ": "),
		Snapshot:   &v1.Event_Sighting{Sighting: seen},
	})
}

func (t *tx) saveUnknownMACs(ctx context.Context, edgeID string, ipByMAC map[string]string) {
	if len(ipByMAC) == 0 {
		return
	}
	macs := slices.Sorted(maps.Keys(ipByMAC)) // one lock order for all edges
	ips := make([]string, len(macs))
	for i, addr := range macs {
		ips[i] = ipByMAC[addr]
	}
	t.deferErr(t.SeeUnknownMacs(ctx, macs, ips, edgeID))
	t.deferErr(t.TrimUnknownMacs(ctx, maxUnknownMACs))
}

// customersOf returns the customer of each machine that was sighted.
func (t *tx) customersOf(ctx context.Context, sightings []*v1.Sighting) (map[string]string, error) {
	if len(sightings) == 0 {
		return nil, nil
	}
	ids := make([]string, len(sightings))
	for i, seen := range sightings {
		ids[i] = seen.GetMachineId()
	}
	rows, err := t.CustomersOf(ctx, ids)
	if err != nil {
		return nil, err
	}
	customers := map[string]string{}
	for _, row := range rows {
		customers[row.MachineID] = row.CustomerID
	}
	return customers, nil
}

// Sightings returns a machine's latest requests to edges since a time, oldest first.
func (s *Store) Sightings(ctx context.Context, machineID string, since time.Time) ([]*v1.Sighting, error) {
	rows, err := s.q.Sightings(ctx, machineID, since)
	if err != nil {
		return nil, err
	}
	var sightings []*v1.Sighting
	for _, row := range slices.Backward(rows) {
		event, err := eventOf(db.ReadEventsRow(row))
		if err != nil {
			return nil, err
		}
		sightings = append(sightings, event.GetSighting())
	}
	return sightings, nil
}
