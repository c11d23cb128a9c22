package providers

import (
	"context"
	"testing"
	"testing/synctest"
	"time"
)

func TestACommandWhoseReplyWasLostGetsTimeToAct(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		reached := func() (bool, error) { return time.Since(began) > 12*time.Second, nil }
		if err := Reach(context.Background(), reached, func() error { return ErrReplyLost }); err != nil {
			t.Fatalf("it would be sent again after %s: %v", time.Since(began), err)
		}
	})
}
