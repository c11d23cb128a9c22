package unsent

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

// reader is a client that has stalled, unless since is zero.
type reader struct {
	ctx   context.Context
	since time.Time
}

func (r *reader) StalledFor() time.Duration {
	if r.since.IsZero() {
		return 0
	}
	return time.Since(r.since)
}

func (r *reader) Cut() { go Release(r.ctx) }

func TestWhoWaitsForRoom(t *testing.T) {
	const never = time.Minute
	for name, c := range map[string]struct {
		holderStalls bool
		tenant       string
		bytes        int
		wantWait     time.Duration
	}{
		"a stalled holder is cut off":   {true, "alpha", Limit, patience},
		"a holder that reads is not":    {false, "alpha", Limit, never},
		"a small message does not wait": {false, "alpha", allowance, 0},
		"nor does another tenant":       {false, "bravo", Limit, 0},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var ledger Ledger
				holder := &reader{}
				if c.holderStalls {
					holder.since = time.Now()
				}
				holder.ctx = ledger.Open(t.Context(), "alpha", holder)
				if err := Await(holder.ctx, Limit); err != nil {
					t.Fatal(err)
				}
				ctx, cancel := context.WithTimeout(t.Context(), never)
				defer cancel()
				began := time.Now()
				err := Await(ledger.Open(ctx, c.tenant, &reader{}), c.bytes)
				if waited := time.Since(began); waited != c.wantWait {
					t.Errorf("it waited %s, and got %v", waited, err)
				}
			})
		})
	}
}
