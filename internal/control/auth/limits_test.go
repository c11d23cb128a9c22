package auth

import (
	"context"
	"log/slog"
	"maps"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

type sharedCounts struct {
	mu     sync.Mutex
	totals map[string]int64
}

func (c *sharedCounts) AddCalls(_ context.Context, calls map[string]int64) (map[string]int64, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for name, count := range calls {
		c.totals[name] += count
	}
	return maps.Clone(c.totals), nil
}

func TestThreeReplicasAdmitAboutWhatOneWould(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const limit, seconds = 20, 60
		counts := &sharedCounts{totals: map[string]int64{}}
		var replicas []*Limits
		for range 3 {
			replica := &Limits{Tenant: limit, Counts: counts}
			go replica.Run(t.Context(), slog.New(slog.DiscardHandler))
			replicas = append(replicas, replica)
		}
		admitted := 0
		for i := range seconds * 200 {
			time.Sleep(5 * time.Millisecond)
			if replicas[i%3].Admit(Caller{Tenant: "alpha", Role: Viewer}) == nil {
				admitted++
			}
		}
		const alone = limit * (seconds + burstSeconds)
		if admitted > alone*12/10 || admitted < alone*8/10 {
			t.Errorf("%d calls were admitted, where one replica would admit %d", admitted, alone)
		}
	})
}
