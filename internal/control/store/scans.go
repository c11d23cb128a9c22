package store

import (
	"context"
	"errors"
	"maps"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
)

var scans = table[*v1.Scan]{
	noun:        "scan",
	from:        "scans",
	key:         "scan_id",
	newestFirst: true,
	fields: withFields(textFields("scan_id", "request_id"), filter.Schema{
		"phase":      enumField("phase", v1.Scan_RUNNING),
		"created_at": timeField("created_at"),
	}),
}

// Scan returns one scan.
func (s *Store) Scan(ctx context.Context, id string) (*v1.Scan, error) {
	return scans.get(ctx, s.pool, id)
}

// Scans returns a page of scans.
func (s *Store) Scans(ctx context.Context, query Query) (Page[*v1.Scan], error) {
	return scans.list(ctx, s.pool, query)
}

// StartScan queues a scan of so many addresses, or returns the one that the request has already made.
func (s *Store) StartScan(ctx context.Context, req *v1.StartScanRequest, total int) (scan *v1.Scan, err error) {
	err = s.inTx(ctx, func(t *tx) error {
		scan, err = t.replayScan(ctx, req)
		if errors.Is(err, pgx.ErrNoRows) {
			scan, err = t.insertScan(ctx, req, total)
		}
		return err
	})
	return scan, err
}

// replayScan returns the scan that a request has already made. Its error is pgx.ErrNoRows if there is none.
func (t *tx) replayScan(ctx context.Context, req *v1.StartScanRequest) (*v1.Scan, error) {
	record, err := t.ScanByRequest(ctx, req.GetRequestId())
	if err != nil {
		return nil, err
	}
	scan, err := decode[*v1.Scan](record)
	if err != nil {
		return nil, err
	}
	if !proto.Equal(scan.GetRequest(), req) {
		return nil, fault.AlreadyExists.Errorf("request_id %q already started scan %s; use a new request_id for a different scan",
			req.GetRequestId(), scan.GetScanId())
	}
	return scan, nil
}

func (t *tx) insertScan(ctx context.Context, req *v1.StartScanRequest, total int) (*v1.Scan, error) {
	now, err := t.Now(ctx)
	if err != nil {
		return nil, err
	}
	scan := &v1.Scan{
		ScanId:    newID("scan", now),
		Request:   req,
		Phase:     v1.Scan_RUNNING,
		Total:     int32(total),
		CreatedAt: timestamppb.New(now),
	}
	t.deferErr(t.InsertScan(ctx, db.InsertScanParams{
		ScanID:    scan.GetScanId(),
		Record:    t.encode(scan),
		RequestID: req.GetRequestId(),
		CreatedAt: now,
	}))
	t.emit(&v1.Event{Type: "discovery.scan_started", ResourceId: scan.GetScanId(), Snapshot: &v1.Event_Scan{Scan: scan}})
	return scan, nil
}

// NextScan returns the oldest scan that has yet to end, or nil.
func (s *Store) NextScan(ctx context.Context) (*v1.Scan, error) {
	record, err := s.q.OldestRunningScan(ctx)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	return decode[*v1.Scan](record)
}

// ScanProgress is what a scan has done since it was last stored.
type ScanProgress struct {
	Probed   int
	Findings []*v1.Finding
	// Deferred replaces the scan's.
	Deferred []string
}

// AdvanceScan stores progress, unless the scan has changed since it was read. It ends a scan that has
// nothing left to do.
func (s *Store) AdvanceScan(ctx context.Context, read *v1.Scan, progress ScanProgress) (*v1.Scan, error) {
	return s.changeScan(ctx, read.GetScanId(), func(t *tx, scan *v1.Scan) (string, error) {
		if !proto.Equal(scan, read) {
			return "", nil
		}
		scan.Probed += int32(progress.Probed)
		scan.Deferred = progress.Deferred
		scan.Counts = map[string]int32{}
		maps.Copy(scan.Counts, read.GetCounts())
		for _, finding := range progress.Findings {
			finding.Message = lifecycle.Printable(finding.GetMessage())
			outcome := finding.GetOutcome().String()
			scan.Counts[outcome]++
			t.emit(&v1.Event{
				Type:       "discovery." + strings.ToLower(outcome),
				ResourceId: scan.GetScanId(),
				MachineId:  finding.GetMachineId(),
				Message:    finding.GetMessage(),
				Snapshot:   &v1.Event_Finding{Finding: finding},
			})
		}
		if scan.GetProbed() < scan.GetTotal() || len(scan.GetDeferred()) > 0 {
			return "discovery.scan_progressed", nil
		}
		scan.Phase = v1.Scan_SUCCEEDED
		return "discovery.scan_succeeded", nil
	})
}

// CancelScan ends a scan.
func (s *Store) CancelScan(ctx context.Context, id string) (*v1.Scan, error) {
	return s.changeScan(ctx, id, func(_ *tx, scan *v1.Scan) (string, error) {
		switch scan.GetPhase() {
		case v1.Scan_CANCELED:
			return "", nil
		case v1.Scan_SUCCEEDED:
			return "", fault.FailedPrecondition.Errorf("scan %s has already SUCCEEDED", id)
		}
		scan.Phase = v1.Scan_CANCELED
		return "discovery.scan_canceled", nil
	})
}

// changeScan saves what edit makes of a scan, unless edit names no event.
func (s *Store) changeScan(
	ctx context.Context, id string, edit func(*tx, *v1.Scan) (eventType string, err error),
) (scan *v1.Scan, err error) {
	err = s.inTx(ctx, func(t *tx) error {
		row, err := t.LockScan(ctx, id)
		if err != nil {
			return orNotFound(err, "scan", id)
		}
		before, err := decode[*v1.Scan](row.Record)
		if err != nil {
			return err
		}
		scan = proto.CloneOf(before)
		eventType, err := edit(t, scan)
		if err != nil {
			return err
		}
		if eventType == "" {
			return nil
		}
		if scan.GetPhase() != v1.Scan_RUNNING {
			scan.FinishedAt = timestamppb.New(row.Now)
		}
		t.emit(&v1.Event{
			Type:          eventType,
			ResourceId:    id,
			ChangedFields: ChangedFields(before, scan),
			Snapshot:      &v1.Event_Scan{Scan: scan},
		})
		return t.UpdateScan(ctx, t.encode(scan), scan.GetPhase().String(), id)
	})
	return scan, err
}

// RegisterScanned adds a machine that a scan has found, with what its BMC said of it. It replaces none.
func (s *Store) RegisterScanned(ctx context.Context, found *v1.Machine, scanned *v1.ScannedSystem) (*v1.Machine, error) {
	id := found.GetMachineId()
	added, err := s.changeMachines(ctx, []string{id}, func(_ int, existing *v1.Machine, _ time.Time) (*v1.Machine, error) {
		if existing != nil {
			return nil, fault.Aborted.Errorf("machine %s was registered during the scan; scan again", id)
		}
		machine := proto.CloneOf(found)
		machine.Status = &v1.MachineStatus{Phase: v1.MachineStatus_FACTORY_READY, Scanned: scanned}
		return machine, nil
	})
	if err != nil {
		return nil, err
	}
	return added[0], nil
}
