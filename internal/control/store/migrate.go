package store

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"

	"github.com/metalrun/metalrun/sql/migrations"
)

// Migrate brings the schema up to date. Replicas take turns under a lock. It refuses a schema that
// a later release has changed.
func (s *Store) Migrate(ctx context.Context, log *slog.Logger) error {
	conn := stdlib.OpenDB(*s.direct)
	defer conn.Close()
	// goose's own locker leaves the creation of its ledger unguarded, so the lock is taken around it all.
	session, err := conn.Conn(ctx)
	if err != nil {
		return err
	}
	defer session.Close()
	if _, err := session.ExecContext(ctx, "SELECT pg_advisory_lock(hashtext('metalrun migrations'))"); err != nil {
		return err
	}

	provider, err := goose.NewProvider(goose.DialectPostgres, conn, migrations.FS)
	if err != nil {
		return err
	}
	have, known, err := provider.GetVersions(ctx)
	if err != nil {
		return fmt.Errorf("read the schema version: %w", err)
	}
	if have > known {
		return fmt.Errorf("the database schema is too new: it is at version %d, and this binary knows up to %d; "+
			"run a newer metalrun", have, known)
	}
	applied, err := provider.Up(ctx)
	for _, migration := range applied {
		log.Info("applied migration", "version", migration.Source.Version)
	}
	if err != nil {
		return fmt.Errorf("migrate: %w", err)
	}
	return nil
}
