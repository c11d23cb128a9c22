// Package system_test shows metalrun's guarantees from outside, with real processes on real Postgres.
package system_test

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"log"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/test/harness"
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more can run at once than there are cores.
	if err := flag.Set("test.parallel", "5"); err != nil {
		log.Fatal(err)
	}
	flag.Parse()
	harness.Patience += time.Duration(*chaosRuns) * 100 * time.Millisecond
	harness.Patience = max(harness.Patience, time.Duration(*chaosRuns)*500*time.Millisecond)
	pgtest.Main(m)
}

// shortLease keeps takeovers quick. TestKillInsideEveryKindOfStep uses the default.
const shortLease = 3 * time.Second

func newSite(t *testing.T) *harness.Site {
	t.Parallel()
	s := harness.New(t)
	s.Config.Lease = shortLease
	return s
}

var kinds = []string{"drain", "netboot", "repave", "reboot", "ssh", "inspect", "erase", "net", "join", "verify", "rma"}

// step is a step of a kind, named after it.
func step(kind string) string {
	bodies := map[string]string{"ssh": `{"command": "true"}`, "erase": `{"all_disks": true}`}
	body := cmp.Or(bodies[kind], "{}")
	return fmt.Sprintf(`{"name": %q, %[1]q: %s}`, kind, body)
}

func steps(kinds ...string) (all []string) {
	for _, kind := range kinds {
		all = append(all, step(kind))
	}
	return all
}

func fakeMachine(s *harness.Site, id, stepDelay string) string {
	s.Helper()
	const machine = `{"machine_id": %q, "labels": {"fake/step-delay": %q}, "spec": {"target_cluster_ref": "c"}}`
	return s.Register(machine, id, stepDelay).GetMachineId()
}

// count is how many of the journal's entries are an event of a run's step. An empty run or step matches any.
func count(s *harness.Site, event string, run *v1.Run, step string) (n int) {
	for _, entry := range s.Journal() {
		ofRun := run.GetRunId() == "" || run.GetRunId() == entry.RunID
		ofStep := step == "" || step == entry.Step
		if entry.Event == event && ofRun && ofStep {
			n++
		}
	}
	return n
}

func connect(s *harness.Site, url string) *pgx.Conn {
	s.Helper()
	conn := harness.Must(pgx.Connect(s.Ctx, url))(s)
	s.Cleanup(func() { conn.Close(context.Background()) })
	return conn
}

// trueInSQL returns a function that asks the database whether a condition holds.
func trueInSQL(s *harness.Site, conn *pgx.Conn, condition string) func() bool {
	return func() (truth bool) {
		s.OK(conn.QueryRow(s.Ctx, "SELECT "+condition).Scan(&truth))
		return truth
	}
}

func getRun(s *harness.Site, run *v1.Run) *v1.Run {
	s.Helper()
	return harness.Must(client.Retry(s.Ctx, func() (*v1.Run, error) {
		return s.Runs.GetRun(s.Ctx, &v1.GetRunRequest{RunId: run.GetRunId()})
	}))(s)
}
