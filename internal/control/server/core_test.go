package server

import (
	"log/slog"
	"testing"

	"github.com/metalrun/metalrun/internal/control/publish"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

func TestNATSGetsNoOlderEventsAfterAFailedRelay(t *testing.T) {
	ctx := t.Context()
	ok := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	url := pgtest.Database(t)
	box, err := secrets.NewBox("key")
	ok(err)
	s, err := store.Open(store.Config{URL: url, PoolSize: 2, Box: box})
	ok(err)
	defer s.Close()
	ok(s.Migrate(ctx, slog.New(slog.DiscardHandler)))
	ok(s.Record(ctx, "kea.synced", "from before the site had NATS"))

	pgtest.Exec(t, url, "ALTER FUNCTION relay_events RENAME TO out_of_order")
	if err := beginNATSDelivery(ctx, s); err == nil {
		t.Fatal("the relay did not fail")
	}
	pgtest.Exec(t, url, "ALTER FUNCTION out_of_order RENAME TO relay_events")
	ok(beginNATSDelivery(ctx, s))

	head, err := s.Head(ctx)
	ok(err)
	place, err := s.DeliveredThrough(ctx, publish.Delivery)
	ok(err)
	if head.Seq == 0 || place != head.Seq {
		t.Errorf("NATS starts after event %d, and the log ends at %d", place, head.Seq)
	}
}
