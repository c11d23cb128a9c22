package store

import (
	"context"
	"log/slog"
	"math"
	"strings"
	"testing"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func newStore(t *testing.T) *Store {
	t.Parallel()
	s, err := Open(Config{URL: pgtest.Database(t), PoolSize: 2})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	if err := s.Migrate(t.Context(), slog.New(slog.DiscardHandler)); err != nil {
		t.Fatal(err)
	}
	return s
}

func readLog(ctx context.Context, t *testing.T, s *Store) []Event {
	if err := s.Relay(ctx); err != nil {
		t.Fatal(err)
	}
	read, err := s.ReadEvents(ctx, 0, math.MaxInt64)
	if err != nil {
		t.Fatal(err)
	}
	return read
}

func TestARefusalLeavesNothingInASharedTransaction(t *testing.T) {
	s := newStore(t)
	err := s.machineEdits.do(t.Context(), "m", "m", func(_ context.Context, t *tx, _ db.ReadMachinesRow) error {
		t.emit(&v1.Event{Type: "half.done"})
		return fault.FailedPrecondition.Errorf("refused")
	})
	read := readLog(t.Context(), t, s)
	if fault.KindOf(err) != fault.FailedPrecondition || len(read) > 0 {
		t.Errorf("it gave %v, and left %v", err, read)
	}
}

func TestACommitWhoseFateIsUnknownIsNotRepeated(t *testing.T) {
	s := newStore(t)
	calls := 0
	err := s.machineEdits.do(t.Context(), "m", "m", func(ctx context.Context, t *tx, _ db.ReadMachinesRow) error {
		calls++
		// This is held back, and sent with the commit.
		_, err := t.Exec(ctx, "SELECT pg_terminate_backend(pg_backend_pid())")
		return err
	})
	if calls != 1 || !IsUnavailable(err) {
		t.Errorf("the work was done %d times, and gave %v", calls, err)
	}
}

func TestAReadOfTheLogIsBoundedInBytesAndToItsTenant(t *testing.T) {
	s := newStore(t)
	err := s.inTx(t.Context(), func(t *tx) error {
		for range 10 {
			t.emit(&v1.Event{Type: "large", CustomerId: "alpha", Message: strings.Repeat("x", batchBytes/2)})
		}
		t.emit(&v1.Event{Type: "small", CustomerId: "bravo"})
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	for tenant, want := range map[string]int{"": 2, "alpha": 2, "bravo": 1} {
		read := readLog(WithCaller(t.Context(), Caller{Tenant: tenant}), t, s)
		if len(read) != want || MayHaveMore(read) != (tenant != "bravo") {
			t.Errorf("%q read %d events", tenant, len(read))
		}
	}
}
