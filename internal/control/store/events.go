package store

import (
	"context"
	"math"
	"strconv"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/unsent"
)

// RunOutput is the type of the events that only wake the readers of a run's log. The API hides them.
const RunOutput = "run.output"

// Event is an entry of the log. Seq counts from 1, with no gaps.
type Event struct {
	*v1.Event
	Seq int64
	// Boot means that the change altered the boot tables.
	Boot bool
	// Size is that of its record, in bytes.
	Size int
}

// IsFor reports whether a tenant may see the event. The site's own staff, who are "", see all.
func (e Event) IsFor(tenant string) bool { return tenant == "" || tenant == e.GetCustomerId() }

// Head is the extent of the log: it holds the events after Pruned, up to Seq.
type Head struct {
	Seq, Pruned int64
}

// EventFields is what a filter on events may name.
var EventFields = withFields(
	textFields("type", "resource_id", "machine_id", "run_id", "actor", "customer_id"),
	filter.Schema{"ts": timeField("ts")},
)

var eventLog = table[*v1.Event]{
	noun:        "event",
	from:        "events",
	key:         "seq",
	keyType:     "bigint",
	newestFirst: true,
	large:       true,
	visible:     toItsCustomer,
	where:       "type <> '" + RunOutput + "'",
	fields:      EventFields,
	columns:     "seq, ts, record",
	scan: func(row pgx.Row, key *string) (*v1.Event, error) {
		var stored db.ReadEventsRow
		if err := row.Scan(key, &stored.Seq, &stored.Ts, &stored.Record); err != nil {
			return nil, err
		}
		event, err := eventOf(stored)
		return event.Event, err
	},
}

func eventOf(row db.ReadEventsRow) (Event, error) {
	event, err := decode[*v1.Event](row.Record)
	if err != nil {
		return Event{}, err
	}
	event.Cursor = strconv.FormatInt(row.Seq, 10)
	event.Ts = timestamppb.New(row.Ts)
	return Event{Event: event, Seq: row.Seq, Boot: row.Boot, Size: len(row.Record)}, nil
}

// Events returns a page of the log, which holds every change made before the call.
func (s *Store) Events(ctx context.Context, query Query) (Page[*v1.Event], error) {
	if err := s.Relay(ctx); err != nil {
		return Page[*v1.Event]{}, err
	}
	return eventLog.list(ctx, s.pool, query)
}

// Emitted receives after this process has committed an event, which Relay should then number.
func (s *Store) Emitted() <-chan struct{} { return s.emitted }

// Relay numbers all committed events, and so makes them readable.
func (s *Store) Relay(ctx context.Context) error {
	const batch = 5000
	for {
		moved, err := s.urgent.RelayEvents(ctx, batch)
		if err != nil {
			return err
		}
		if moved < batch {
			return nil
		}
	}
}

// Head returns the extent of the log.
func (s *Store) Head(ctx context.Context) (Head, error) {
	row, err := s.urgent.EventHead(ctx)
	if err != nil {
		return Head{}, err
	}
	return Head{Seq: row.Seq, Pruned: row.PrunedThrough}, nil
}

// ReadEvents returns the next events that the caller may see after a seq, up to and including another.
func (s *Store) ReadEvents(ctx context.Context, after, through int64) ([]Event, error) {
	tenant := TenantOf(ctx)
	if tenant == "" {
		return readEvents(ctx, s.q, after, through)
	}
	rows, err := s.q.ReadEventsOfCustomer(ctx, db.ReadEventsOfCustomerParams{
		CustomerID: tenant,
		AfterSeq:   after,
		ThroughSeq: through,
		Batch:      batchEvents,
		MaxBytes:   batchBytes,
	})
	if err != nil {
		return nil, err
	}
	return eventsOf(rows)
}

// Tail returns the next events after a seq. It is for the one reader that a process has.
func (s *Store) Tail(ctx context.Context, after int64) ([]Event, error) {
	return readEvents(ctx, s.urgent, after, math.MaxInt64)
}

// One read stops at batchEvents, or after the row that passes batchBytes.
const (
	batchEvents = 1000
	batchBytes  = 256 << 10
)

// MayHaveMore reports whether a read has stopped at a limit.
func MayHaveMore(read []Event) bool { return len(read) == batchEvents || SizeOf(read) >= batchBytes }

// SizeOf adds up the sizes of events.
func SizeOf(events []Event) int {
	size := 0
	for _, event := range events {
		size += event.Size
	}
	return size
}

func readEvents(ctx context.Context, q *db.Queries, after, through int64) ([]Event, error) {
	rows, err := q.ReadEvents(ctx, db.ReadEventsParams{
		AfterSeq:   after,
		ThroughSeq: through,
		Batch:      batchEvents,
		MaxBytes:   batchBytes,
	})
	if err != nil {
		return nil, err
	}
	return eventsOf(rows)
}

// History returns the next events, after a seq, of a resource whose events are of a kind, such as "rollout".
// A resource of another kind may have the same id.
func (s *Store) History(ctx context.Context, kind, id string, after int64) ([]Event, error) {
	rows, err := s.q.EventsOfResource(ctx, db.EventsOfResourceParams{
		ResourceID: id,
		TypePrefix: kind + ".",
		AfterSeq:   after,
		Batch:      batchEvents,
		MaxBytes:   batchBytes,
	})
	if err != nil {
		return nil, err
	}
	return eventsOf(rows)
}

func eventsOf[Row db.ReadEventsRow | db.ReadEventsOfCustomerRow | db.EventsOfResourceRow](rows []Row) ([]Event, error) {
	read := make([]Event, len(rows))
	for i, row := range rows {
		event, err := eventOf(db.ReadEventsRow(row))
		if err != nil {
			return nil, err
		}
		read[i] = event
	}
	return read, nil
}

// ActiveRunsAsOf returns the latest event of each run that was active at a point in the log, in order,
// and leaves out those up to after. The answer is the same whenever it is asked for.
func (s *Store) ActiveRunsAsOf(ctx context.Context, asOf, after int64) (active []Event, err error) {
	rows, err := s.q.RunsAsOf(ctx, asOf, after, TenantOf(ctx))
	if err != nil {
		return nil, err
	}
	for _, row := range rows {
		event, err := eventOf(db.ReadEventsRow(row))
		if err != nil {
			return nil, err
		}
		if lifecycle.Active(event.GetRun()) {
			active = append(active, event)
		}
	}
	unsent.Note(ctx, SizeOf(active))
	return active, nil
}

// Listen calls wake once it is listening, and whenever any process has relayed events. It returns when
// its connection breaks or ctx ends.
func (s *Store) Listen(ctx context.Context, wake func()) error {
	conn, err := pgx.ConnectConfig(ctx, s.direct)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	if _, err := conn.Exec(ctx, "LISTEN metalrun_events"); err != nil {
		return err
	}
	for {
		wake()
		if err := awaitNotification(ctx, conn); err != nil {
			return err
		}
	}
}

// awaitNotification also returns nil after a quiet spell, if the connection still answers.
func awaitNotification(ctx context.Context, conn *pgx.Conn) error {
	quiet, stopWaiting := context.WithTimeout(ctx, 15*time.Second)
	_, err := conn.WaitForNotification(quiet)
	stopWaiting()
	if !pgconn.Timeout(err) || ctx.Err() != nil {
		return err
	}
	// A quiet connection may be a dead one.
	brief, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	return conn.Ping(brief)
}

// Record adds an event about something outside the database.
func (s *Store) Record(ctx context.Context, eventType, message string) error {
	return s.inTx(ctx, func(t *tx) error {
		t.emit(&v1.Event{Type: eventType, Message: lifecycle.Printable(message)})
		return nil
	})
}
