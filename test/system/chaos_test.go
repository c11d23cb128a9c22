package system_test

import (
	"cmp"
	"context"
	"crypto/rand"
	"flag"
	"fmt"
	mathrand "math/rand/v2"
	"net/url"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/postgres"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/test/harness"
	"github.com/metalrun/metalrun/test/model"
	"github.com/metalrun/metalrun/test/proxy"
)

var (
	chaosRuns = flag.Int("chaos.runs", 150, "how many runs TestChaos makes")
	chaosSeed = flag.Uint64("chaos.seed", 1, "seed of its faults; 0 for a random one")
)

// storm is a site under load, with all that happens recorded.
type storm struct {
	*harness.Site
	database *postgres.Server
	servers  []*harness.Server
	proxies  []*proxy.Proxy
	clients  []*client.Client
	// apiAddrs lead to the apiservers through their proxies.
	apiAddrs []string

	mu sync.Mutex
	history
}

// newStorm starts 2 apiservers and 3 executors, with a proxy on each connection that can be cut.
func newStorm(t *testing.T) *storm {
	s := &storm{Site: newSite(t), history: history{acknowledged: map[string]string{}}}
	s.Config.TenantRateLimit = 0
	s.database = s.OwnPostgres(postgres.Config{Settings: []string{"fsync=off"}})
	database := harness.Must(url.Parse(s.Config.DatabaseURL))(t)
	for i := range 5 {
		toDatabase := proxy.Start(t, database.Host)
		proxied := *database
		proxied.Host = toDatabase.Addr
		s.proxies = append(s.proxies, toDatabase)
		if i >= 2 {
			s.servers = append(s.servers, s.Executor("--database-url", proxied.String()))
			continue
		}
		api := s.APIServer("--database-url", proxied.String()).Ready()
		toAPI := proxy.Start(t, api.Addr)
		s.servers = append(s.servers, api)
		s.proxies = append(s.proxies, toAPI)
		s.clients = append(s.clients, s.Dial(toAPI.Addr))
		s.apiAddrs = append(s.apiAddrs, toAPI.Addr)
	}
	return s
}

// drive makes runs while disturb is called again and again, and returns what the checker finds.
func (s *storm) drive(runs int, seed uint64, disturb func(*mathrand.Rand)) []string {
	const own = "machine_id=m-*"
	machines := min(max(runs/200, 30), 300)
	plan := s.Plan(steps("netboot", "repave", "reboot", "ssh")...)
	watching, stopWatching := context.WithCancel(s.Ctx)
	defer stopWatching()
	var watchers, drivers sync.WaitGroup
	s.watched = make([][]sighting, 2*len(s.clients))
	for i := range s.watched {
		watchers.Go(func() {
			for event, err := range s.clients[i%2].WatchRuns(watching, own, "0") {
				if err == nil {
					s.mu.Lock()
					s.watched[i] = append(s.watched[i], sightingOf(event.GetSnapshot()))
					s.mu.Unlock()
				} else if watching.Err() == nil {
					s.Errorf("watcher %d: %v", i, err)
				}
			}
		})
	}

	var left atomic.Int64
	left.Store(int64(runs))
	for i := range machines {
		stepDelay := fmt.Sprint(20+10*(i%30), "ms")
		machine := fakeMachine(s.Site, fmt.Sprint("m-", i), stepDelay)
		random := mathrand.New(mathrand.NewPCG(seed, uint64(i+1)))
		drivers.Go(func() {
			for left.Add(-1) >= 0 && !s.Failed() {
				if err := s.oneRun(machine, plan, random); err != nil {
					s.Errorf("machine %s: %v", machine, err)
				}
			}
		})
	}
	random := mathrand.New(mathrand.NewPCG(seed, 0))
	for left.Load() > 0 && !s.Failed() {
		disturb(random)
	}
	drivers.Wait()

	req := &v1.ListRunsRequest{Filter: own}
	for len(s.stored) == 0 || req.GetPageToken() != "" {
		page := harness.Must(client.Retry(s.Ctx, func() (*v1.ListRunsResponse, error) {
			return s.Runs.ListRuns(s.Ctx, req)
		}))(s)
		s.stored = append(s.stored, page.GetRuns()...)
		req.PageToken = page.GetNextPageToken()
	}
	// Watchers get half a minute to catch up; the checker says what they lack after that.
	began := time.Now()
	total := s.events()
	for ; time.Since(began) < 30*time.Second; time.Sleep(50 * time.Millisecond) {
		s.mu.Lock()
		behind := slices.ContainsFunc(s.watched, func(seen []sighting) bool { return len(seen) < total })
		s.mu.Unlock()
		if !behind {
			break
		}
	}
	stopWatching()
	watchers.Wait()
	s.journal = s.Journal()
	return s.check()
}

// oneRun asks both apiservers for the same run at once, now and then cancels it, and waits for its end.
func (s *storm) oneRun(machine, plan string, random *mathrand.Rand) error {
	req := &v1.StartRunRequest{MachineId: machine, RequestId: rand.Text(), Type: "REPAVE", PlanId: plan}
	var asks errgroup.Group
	ids := make([]string, len(s.clients))
	for i, api := range s.clients {
		asks.Go(func() error {
			run, err := api.StartRun(s.Ctx, req)
			ids[i] = run.GetRunId()
			return err
		})
	}
	if err := asks.Wait(); err != nil {
		return err
	}
	if ids[0] != ids[1] {
		return fmt.Errorf("one request gave the runs %v", ids)
	}
	cancel := random.IntN(20) == 0
	api := s.clients[random.IntN(2)]
	s.mu.Lock()
	s.acknowledged[req.GetRequestId()] = ids[0]
	if cancel {
		s.canceled = append(s.canceled, ids[0])
	}
	s.mu.Unlock()
	if cancel {
		time.Sleep(time.Duration(random.IntN(400)) * time.Millisecond)
		_, err := client.Retry(s.Ctx, func() (*v1.Run, error) {
			return api.Runs.CancelRun(s.Ctx, &v1.CancelRunRequest{RunId: ids[0]})
		})
		if err != nil && status.Code(err) != codes.FailedPrecondition {
			return err
		}
	}
	_, err := api.Wait(s.Ctx, ids[0])
	return err
}

func TestChaos(t *testing.T) {
	s := newStorm(t)
	seed := cmp.Or(*chaosSeed, mathrand.Uint64())
	world := model.New(s.Site, s.apiAddrs...)
	var over atomic.Bool
	var actors sync.WaitGroup
	actors.Go(func() {
		world.Drive(seed, func() bool {
			time.Sleep(150 * time.Millisecond) // most of the machine is left to the runs
			return !over.Load()
		})
	})
	stopActors := func() {
		over.Store(true)
		actors.Wait()
	}
	defer stopActors()

	var kills, freezes, cuts, restarts int
	problems := s.drive(*chaosRuns, seed, func(random *mathrand.Rand) {
		time.Sleep(time.Duration(random.IntN(1000)) * time.Millisecond)
		victim := s.servers[random.IntN(len(s.servers))]
		switch {
		case (kills+freezes+cuts+restarts)%20 == 3:
			restarts++
			s.database.Crash()
			s.database = s.OwnPostgres(s.database.Config)
		case random.IntN(3) == 0:
			kills++
			victim.Crash()
			victim.Relaunch()
		case random.IntN(2) == 0:
			freezes++
			thaw := victim.Freeze()
			time.Sleep(time.Duration(random.Int64N(int64(2 * shortLease))))
			s.thaws = append(s.thaws, thawed{victim.Pid, time.Now()})
			thaw()
		default:
			cuts++
			s.proxies[random.IntN(len(s.proxies))].Cut()
		}
	})
	stopActors()
	problems = append(problems, world.Check()...)
	t.Logf("seed %d: %d runs and %d events, through %d kills, %d freezes, %d cuts and %d restarts of Postgres",
		seed, len(s.stored), s.events(), kills, freezes, cuts, restarts)
	t.Logf("beside them, these calls of the model succeeded: %v", world.Succeeded())
	if len(problems) > 0 {
		t.Fatalf("%d problems, such as:\n%s", len(problems), strings.Join(problems[:min(len(problems), 10)], "\n"))
	}
}

// Claims are taken away behind their executors' backs. The fence makes that harmless, and without it
// the checker must notice.
func TestTheCheckerCatchesAMissingFence(t *testing.T) {
	for name, fenced := range map[string]bool{"with the fence": true, "without": false} {
		t.Run(name, func(t *testing.T) {
			s := newStorm(t)
			if !fenced {
				pgtest.Exec(t, s.Config.DatabaseURL, `CREATE OR REPLACE FUNCTION holds_claim(claimed_run text, claimed_epoch bigint)
					RETURNS boolean LANGUAGE sql AS 'SELECT true'`)
			}
			conn := connect(s.Site, s.Config.DatabaseURL)
			problems := s.drive(90, 1, func(*mathrand.Rand) {
				time.Sleep(400 * time.Millisecond)
				const dropClaims = "UPDATE queue SET owner = NULL WHERE run_id IN (SELECT run_id FROM queue FOR UPDATE SKIP LOCKED)"
				harness.Must(conn.Exec(s.Ctx, dropClaims))(t)
			})
			t.Logf("%d problems: %v", len(problems), problems[:min(len(problems), 2)])
			if (len(problems) == 0) != fenced {
				t.Fail()
			}
		})
	}
}
