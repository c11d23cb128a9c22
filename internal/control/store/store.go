// Package store owns all SQL. Each transition is one method and one transaction, in which the change,
// its event and its effect on the boot tables commit together.
package store

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/secrets"
)

// Config says how to reach Postgres.
type Config struct {
	URL string
	// DirectURL bypasses a pooler, for LISTEN and migrations. Setting it marks URL as pooled.
	DirectURL string
	// PoolSize bounds the connections for requests and steps. Up to four more serve the lease and the event log.
	PoolSize int
	Box      *secrets.Box
	// Name is what pg_stat_activity shows, unless the URL has an application_name.
	Name         string
	TenantQuotas Quotas
}

// Store is a connection to metalrun's database.
type Store struct {
	pool *pgxpool.Pool
	q    *db.Queries
	// Renewing the lease and following the log must not wait behind a flood of other work.
	urgentPool *pgxpool.Pool
	urgent     *db.Queries
	direct     *pgx.ConnConfig
	box        *secrets.Box
	emitted    chan struct{}
	quotas     Quotas

	machineEdits *txGroup[string, db.ReadMachinesRow]
	runStarts    *txGroup[*v1.StartRunRequest, db.ReadForStartRow]
	runWrites    *txGroup[*Claim, db.ReadRunStatesRow]
}

// Open returns a store. It connects on first use; call Migrate before any other method.
func Open(config Config) (*Store, error) {
	pooled, err := parseURL(config.URL, config.Name)
	if err != nil {
		return nil, fmt.Errorf("database URL: %w", err)
	}
	direct, err := parseURL(cmp.Or(config.DirectURL, config.URL), config.Name)
	if err != nil {
		return nil, fmt.Errorf("direct database URL: %w", err)
	}
	if config.DirectURL != "" && pooled.ConnConfig.DefaultQueryExecMode == pgx.QueryExecModeCacheStatement {
		// PgBouncer before 1.21 cannot keep prepared statements in transaction mode.
		pooled.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeCacheDescribe
	}
	if config.DirectURL == "" {
		pooled.AfterConnect = preferIndexes
	}
	urgent := pooled.Copy()
	urgent.MaxConns = 3
	pooled.MaxConns = int32(config.PoolSize)

	pool, err := pgxpool.NewWithConfig(context.Background(), pooled)
	if err != nil {
		return nil, err
	}
	urgentPool, err := pgxpool.NewWithConfig(context.Background(), urgent)
	if err != nil {
		pool.Close()
		return nil, err
	}
	s := &Store{
		pool:       pool,
		q:          db.New(pool),
		urgentPool: urgentPool,
		urgent:     db.New(urgentPool),
		direct:     direct.ConnConfig,
		box:        config.Box,
		emitted:    make(chan struct{}, 1),
		quotas:     config.TenantQuotas,
	}
	s.machineEdits = newTxGroup(s, (*tx).lockMachines)
	s.runStarts = newTxGroup(s, (*tx).lockForStart)
	s.runWrites = newTxGroup(s, (*tx).lockClaimed)
	return s, nil
}

// preferIndexes matters because plans are cached: one made while a table was small would go on scanning all of
// it after it has grown. Through a pooler, plans are not cached.
func preferIndexes(ctx context.Context, conn *pgx.Conn) error {
	_, err := conn.Exec(ctx, "SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off; SET jit = off")
	return err
}

func parseURL(url, name string) (*pgxpool.Config, error) {
	config, err := pgxpool.ParseConfig(url)
	if err != nil {
		return nil, err
	}
	conn := config.ConnConfig
	if conn.ValidateConnect == nil {
		// Of several hosts, only the primary will do.
		conn.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	}
	conn.ConnectTimeout = cmp.Or(conn.ConnectTimeout, 3*time.Second)
	if conn.RuntimeParams["application_name"] == "" {
		conn.RuntimeParams["application_name"] = name
	}
	return config, nil
}

// Close ends the store's connections.
func (s *Store) Close() {
	s.pool.Close()
	s.urgentPool.Close()
}

// VacuumQueues frees the dead rows of the two tables through which every run and event passes.
func (s *Store) VacuumQueues(ctx context.Context) error {
	_, err := s.pool.Exec(ctx, "VACUUM (SKIP_LOCKED) event_outbox, queue")
	return err
}

// Ping checks that the database answers.
func (s *Store) Ping(ctx context.Context) error {
	return s.pool.Ping(ctx)
}

// Health is how the database and the queue stand.
type Health struct {
	Version       string
	Durable       bool
	Executors     int64
	OldestWaiting time.Duration
}

// Health reads that.
func (s *Store) Health(ctx context.Context) (Health, error) {
	settings, err := s.q.ServerSettings(ctx)
	if err != nil {
		return Health{}, err
	}
	queue, err := s.q.QueueGauges(ctx)
	if err != nil {
		return Health{}, err
	}
	return Health{
		Version:       settings.Version,
		Durable:       settings.Durable,
		Executors:     queue.Executors,
		OldestWaiting: time.Duration(queue.OldestSeconds * float64(time.Second)),
	}, nil
}
