package lab

import "testing"

// A boot that fails after a reset passes through both boot and afterBoot.
func TestADeathIsReportedOnce(t *testing.T) {
	deaths := 0
	m := &Machine{Spec: Spec{OnDeath: func(error) { deaths++ }}, dir: t.TempDir()}
	m.fail("no greeting")
	m.fail("no greeting")
	if deaths != 1 {
		t.Errorf("it was reported %d times", deaths)
	}
}

func TestADeathNeedsNoListener(t *testing.T) {
	m := &Machine{dir: t.TempDir()}
	m.fail("no greeting")
}
