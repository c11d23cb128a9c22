package system_test

import (
	"fmt"
	"io/fs"
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/postgres"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/internal/lab/subprocess/subprocesstest"
	"github.com/metalrun/metalrun/sql/migrations"
	"github.com/metalrun/metalrun/test/harness"
)

// throughOutage starts runs before, during and after an outage, and requires that each one which was
// acknowledged succeeds.
func throughOutage(s *harness.Site, outage func()) {
	servers := []*harness.Server{s.APIServer(), s.Executor(), s.Edge(s.EdgeConfig())}
	servers[0].Ready()
	plan := s.Plan(steps("netboot", "repave", "reboot")...)
	const machines = 40
	for i := range machines {
		fakeMachine(s, fmt.Sprint("m-", i), "300ms")
	}
	acknowledged := make(chan *v1.Run, machines)
	go func() {
		defer close(acknowledged)
		for i := range machines {
			run, err := s.StartRun(s.Ctx, &v1.StartRunRequest{MachineId: fmt.Sprint("m-", i), Type: "REPAVE", PlanId: plan})
			if err != nil {
				s.Errorf("StartRun: %v", err)
				return
			}
			acknowledged <- run
			time.Sleep(50 * time.Millisecond)
		}
	}()
	s.Until("runs are under way", func() bool { return count(s, "end", nil, "") > 0 })
	outage()
	for run := range acknowledged {
		s.Succeeds(run)
	}
	stored := harness.Must(s.Runs.ListRuns(s.Ctx, &v1.ListRunsRequest{}))(s).GetRuns()
	if len(stored) != machines {
		s.Errorf("there are %d runs", len(stored))
	}
	s.Register(`{"machine_id": "after"}`)
	s.Until("the edge has a change from after the outage", func() bool {
		code, _ := servers[2].Get("/cloud-init/after/meta-data")
		return code == http.StatusOK
	})
}

func TestPostgresRestarts(t *testing.T) {
	s := newSite(t)
	database := s.OwnPostgres(postgres.Config{})
	throughOutage(s, func() {
		database.Crash()
		time.Sleep(shortLease) // so that the lease is lost too
		s.OwnPostgres(database.Config)
	})
}

func TestAStandbyIsPromoted(t *testing.T) {
	s := newSite(t)
	primary := s.OwnPostgres(postgres.Config{})
	standby := s.OwnPostgres(postgres.Config{StandbyOf: primary})
	pgtest.Exec(t, primary.URL("postgres"), "ALTER SYSTEM SET synchronous_standby_names = '*'")
	pgtest.Exec(t, primary.URL("postgres"), "SELECT pg_reload_conf()")
	const synchronous = "EXISTS (SELECT FROM pg_stat_replication WHERE sync_state = 'sync')"
	s.Until("the standby is synchronous", trueInSQL(s, connect(s, primary.URL("postgres")), synchronous))
	// The standby comes first, and must be passed over while it is one.
	s.Config.DatabaseURL = strings.Replace(primary.URL("postgres"), "@", fmt.Sprintf("@127.0.0.1:%d,", standby.Port), 1)

	throughOutage(s, func() {
		primary.Crash()
		pgtest.Exec(t, standby.URL("postgres"), "SELECT pg_promote()")
	})
}

func TestTheCoreThroughPgBouncer(t *testing.T) {
	for name, scenario := range map[string]func(*harness.Site){
		"starts, kill and cancel": func(s *harness.Site) {
			concurrentStarts(s)
			killInsideSteps(s)
			cancelEachKind(s)
		},
		"freeze": func(s *harness.Site) {
			s.APIServer().Ready()
			freezePastLease(s, s.Config.DatabaseDirectURL)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			direct := harness.Must(url.Parse(s.Config.DatabaseURL))(t)
			pooled := *direct
			dir := filepath.Join(s.Dir, "pgbouncer")
			pooled.Host = harness.FreeAddr(t)
			password, _ := direct.User.Password()
			users := s.File("pgbouncer/users", fmt.Sprintf("%q %q\n", direct.User.Username(), password))
			const ini = "[databases]\n* = host=127.0.0.1 port=%s\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = %s\n" +
				"unix_socket_dir =\npool_mode = transaction\ndefault_pool_size = 5\nauth_type = scram-sha-256\nauth_file = %s\n"
			settings := s.File("pgbouncer/ini", fmt.Sprintf(ini, direct.Port(), pooled.Port(), users))
			pgbouncer := harness.Must(postgres.Command(dir, "pgbouncer", settings))(t)
			subprocesstest.Start(s, pgbouncer, filepath.Join(s.Dir, "pgbouncer.log"))
			s.Config.DatabaseURL = pooled.String()
			s.Config.DatabaseDirectURL = direct.String()
			scenario(s)
		})
	}
}

func TestTenReplicasMigrateOnce(t *testing.T) {
	s := newSite(t)
	s.Config.DatabaseURL = pgtest.EmptyDatabase(t)
	var replicas []*harness.Server
	for range 5 {
		replicas = append(replicas, s.APIServer(), s.Executor())
	}
	applied := 0
	for _, replica := range replicas {
		applied += strings.Count(replica.Ready().Log(), "applied migration")
	}
	files := harness.Must(fs.Glob(migrations.FS, "*.sql"))(t)
	const rowCounts = "(SELECT count(*) FROM goose_db_version) = %d AND (SELECT count(*) FROM credentials) = 1"
	once := trueInSQL(s, connect(s, s.Config.DatabaseURL), fmt.Sprintf(rowCounts, len(files)+1))
	if applied != len(files) || !once() {
		t.Fatalf("%d migrations were applied, of %d", applied, len(files))
	}
}

func TestASchemaThatIsTooNewIsRefused(t *testing.T) {
	s := newSite(t)
	s.APIServer().Ready().Shutdown()
	pgtest.Exec(t, s.Config.DatabaseURL, "INSERT INTO goose_db_version (version_id, is_applied) VALUES (9999, true)")
	for _, start := range []func(...string) *harness.Server{s.APIServer, s.Executor} {
		old := start()
		old.ExpectEnd()
		s.Until("it has exited", func() bool { return !old.Running() })
		harness.Contains(t, old.Log(), "too new", "9999", "run a newer metalrun")
	}
}
