package store

import (
	"context"
	"slices"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/tracing"
)

// tx is a transaction that holds back each :exec statement, and sends it with the next query or with
// the commit. Most transitions thus take two round trips: lock and read, then write and commit. The
// error of a held statement surfaces at the call that sends it.
type tx struct {
	*db.Queries
	conn *pgxpool.Conn
	// unsent has the statements that are held back.
	unsent *pgx.Batch
	rows   rows
	// writes counts the statements and events so far.
	writes int
	// actor and traceparent go into each event.
	actor, traceparent string
	// meter, unless nil, counts their bytes.
	meter *atomic.Int64
	// bytes counts those of its events and logs, and charges the part of them that each customer's runs have cost.
	bytes   int64
	charges map[string]int64
	quotas  Quotas
	// plans are those that it has read and locked.
	plans        map[string]*v1.Plan
	facts        *facts
	reidentified reidentified
	// saved has the machines that it has saved.
	saved map[string]bool
	// err is the first failure to prepare a write. It prevents the commit.
	err error
}

// createdFirst holds the constraints that mean only that another request made the same thing first.
var createdFirst = []string{"machines_pkey", "plans_pkey", "scans_request_id_key", "one_rollout_per_request", "one_run_per_request"}

// inTx runs work in a transaction, and again if it loses a race that a second try settles.
func (s *Store) inTx(ctx context.Context, work func(*tx) error) error {
	const maxTries = 5
	for try := 1; ; try++ {
		err := s.tryTx(ctx, "0", work)
		lostRace := sqlState(err) == stateDeadlock || slices.Contains(createdFirst, violatedConstraint(err))
		if !lostRace || try == maxTries {
			return err
		}
	}
}

// settings apply to each transaction. A process that freezes must not keep its locks for longer than a lease.
// And Postgres would plan a statement with an array afresh each time, which costs more than running it.
const settings = `SELECT set_config('idle_in_transaction_session_timeout', '5s', true), set_config('lock_timeout', $1, true),
	set_config('plan_cache_mode', 'force_generic_plan', true)`

// tryTx runs work in one transaction, and after the commit marks the machines whose identities it has changed.
func (s *Store) tryTx(ctx context.Context, lockTimeout string, work func(*tx) error) error {
	t := &tx{unsent: &pgx.Batch{}, plans: map[string]*v1.Plan{}, saved: map[string]bool{}}
	t.charges = map[string]int64{}
	t.quotas = s.quotas
	t.reidentified.machines = map[string]*v1.Machine{}
	if err := s.runTx(ctx, t, lockTimeout, work); err != nil {
		return err
	}
	if len(t.reidentified.machines) > 0 {
		// If this fails, the work is done all the same, and MarkConflicts will catch up.
		_ = s.markAround(WithActor(ctx, "reconciler"), t.reidentified)
	}
	return nil
}

func (s *Store) runTx(ctx context.Context, t *tx, lockTimeout string, work func(*tx) error) error {
	conn, err := s.pool.Acquire(ctx)
	if err != nil {
		return err
	}
	defer conn.Release() // closes a connection that is still in a transaction

	t.conn = conn
	t.Queries = db.New(t)
	t.facts = newFacts(t)
	t.actAs(ctx)
	t.unsent.Queue("BEGIN")
	t.unsent.Queue(settings, lockTimeout)

	err = t.runAndCommit(ctx, work)
	const idle = 'I' // in no transaction
	if err != nil && conn.Conn().PgConn().TxStatus() != idle {
		_, _ = conn.Exec(ctx, "ROLLBACK")
	}
	if len(t.rows.events.Types) > 0 {
		select {
		case s.emitted <- struct{}{}:
		default:
		}
	}
	return err
}

// actAs credits the events from here on to a context's caller and trace.
func (t *tx) actAs(ctx context.Context) {
	t.actor = actorOf(ctx)
	t.traceparent = tracing.Parent(ctx)
	t.meter, _ = ctx.Value(meterKey{}).(*atomic.Int64)
}

func (t *tx) runAndCommit(ctx context.Context, work func(*tx) error) error {
	if err := work(t); err != nil {
		return err
	}
	t.deferErr(t.rows.write(ctx, t.Queries))
	t.writeCharges(ctx)
	if t.err != nil {
		return t.err
	}
	t.unsent.Queue("COMMIT")
	return t.conn.SendBatch(ctx, t.unsent).Close()
}

// deferErr takes the result of a call that only prepares a write, and leaves the first error for the commit.
func (t *tx) deferErr(err error) {
	if t.err == nil {
		t.err = err
	}
}

func (t *tx) encode(message proto.Message) []byte {
	record, err := proto.MarshalOptions{Deterministic: true}.MarshalAppend([]byte{}, message)
	t.deferErr(err)
	return record
}

// emit adds an event to the transaction.
func (t *tx) emit(event *v1.Event) { t.emitBoot(event, false) }

// emitBoot adds an event, and says whether its change altered the boot tables.
func (t *tx) emitBoot(event *v1.Event, boot bool) {
	t.writes++
	event.Actor = t.actor
	event.Traceparent = t.traceparent
	e := &t.rows.events
	add(&e.Types, event.GetType())
	add(&e.ResourceIds, event.GetResourceId())
	add(&e.MachineIds, event.GetMachineId())
	add(&e.RunIds, event.GetRunId())
	add(&e.Actors, t.actor)
	add(&e.CustomerIds, event.GetCustomerId())
	add(&e.Boots, boot)
	record := t.encode(event)
	add(&e.Records, record)
	t.bytes += int64(len(record))
	if t.meter != nil {
		t.meter.Add(int64(len(record)))
	}
}

// Exec holds a statement back. It never fails.
func (t *tx) Exec(_ context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	t.writes++
	t.unsent.Queue(sql, args...)
	return pgconn.CommandTag{}, nil
}

// Query sends the held statements and a query.
func (t *tx) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	results, err := t.send(ctx, sql, args)
	if err != nil {
		return nil, err
	}
	rows, err := results.Query()
	if err != nil {
		_ = results.Close()
		return nil, err
	}
	return batchRows{rows, results}, nil
}

// QueryRow sends the held statements and a query for one row.
func (t *tx) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	results, err := t.send(ctx, sql, args)
	return batchRow{results, err}
}

// send leaves the results at those of the last statement.
func (t *tx) send(ctx context.Context, sql string, args []any) (pgx.BatchResults, error) {
	batch := t.unsent
	t.unsent = &pgx.Batch{}
	batch.Queue(sql, args...)
	results := t.conn.SendBatch(ctx, batch)
	for range batch.Len() - 1 {
		if _, err := results.Exec(); err != nil {
			_ = results.Close()
			return nil, err
		}
	}
	return results, nil
}

type batchRows struct {
	pgx.Rows
	results pgx.BatchResults
}

func (r batchRows) Close() {
	r.Rows.Close()
	_ = r.results.Close()
}

type batchRow struct {
	results pgx.BatchResults
	err     error
}

func (r batchRow) Scan(into ...any) error {
	if r.err != nil {
		return r.err
	}
	scanErr := r.results.QueryRow().Scan(into...)
	closeErr := r.results.Close() // in any case, or the connection stays busy
	if scanErr != nil {
		return scanErr
	}
	return closeErr
}
