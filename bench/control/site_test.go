// Package control_test measures the control plane: real processes with their default settings, on a durable
// Postgres, through gRPC with a token, on fake machines. Run it with "make bench-control".
package control_test

import (
	"context"
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/metalrun/metalrun/bench/measure"
	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/internal/lab/postgres"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/test/harness"
)

func TestMain(m *testing.M) {
	harness.Patience = time.Hour
	pgtest.Main(m)
}

const clients = 32

// benchSite is a site with one of each server, and a fleet of fake machines.
type benchSite struct {
	*harness.Site
	api, executor, edge *harness.Server
	database            *pgx.Conn
	// plan has one step.
	plan string
	size int
}

func newSite(b *testing.B, machines int, labels ...string) *benchSite {
	s := &benchSite{Site: harness.New(b)}
	s.OwnPostgres(postgres.Config{})
	s.Config.DatabasePoolSize = server.DefaultConfig().DatabasePoolSize
	s.Config.Providers["fake"].Fake.Journal = ""
	s.api = s.APIServer().Ready()
	s.executor = s.Executor().Ready()
	s.edge = s.Edge(s.EdgeConfig()).Ready()
	s.database = harness.Must(pgx.Connect(s.Ctx, s.Config.DatabaseURL))(b)
	s.plan = s.Plan(`{"name": "only", "ssh": {"command": "true"}}`)
	s.grow(machines, labels...)
	return s
}

func id(i int) string { return fmt.Sprintf("m-%06d", i) }

// machine has a role that a tenth of the fleet shares, and more labels given as pairs.
func machine(i int, labels ...string) *v1.Machine {
	m := &v1.Machine{
		MachineId: id(i),
		Labels:    map[string]string{"role": fmt.Sprint("role-", i%10), "rack": fmt.Sprint("r", i/40)},
		Spec: &v1.MachineSpec{
			MacAddresses: []string{fmt.Sprintf("0200%08x", i)},
			Serial:       fmt.Sprint("SN", i),
			Image:        "debian-12",
		},
	}
	for pair := range slices.Chunk(labels, 2) {
		m.Labels[pair[0]] = pair[1]
	}
	return m
}

// grow registers machines up to a size, and waits out the work that new machines cause.
func (s *benchSite) grow(size int, labels ...string) {
	for s.size < size {
		batch := &v1.BatchRegisterMachinesRequest{}
		for ; s.size < size && len(batch.GetMachines()) < 5000; s.size++ {
			batch.Machines = append(batch.Machines, machine(s.size, labels...))
		}
		harness.Must(s.Machines.BatchRegisterMachines(s.Ctx, batch))(s)
	}
	// One executor probes only 250 machines a second.
	for range min(size/5000, 5) {
		extra := s.Executor("--database-pool-size=2")
		defer extra.Shutdown()
	}
	s.Until("every machine has been probed", func() bool {
		time.Sleep(time.Second)
		return s.count(`SELECT count(*) FROM (SELECT FROM machines WHERE conditions = '{}' LIMIT 1) unprobed`) == 0
	})
	s.settle()
}

func (s *benchSite) settle() {
	harness.Must(s.database.Exec(s.Ctx, "VACUUM ANALYZE"))(s)
	harness.Must(s.database.Exec(s.Ctx, "CHECKPOINT"))(s)
}

func (s *benchSite) count(sql string) (n float64) {
	s.OK(s.database.QueryRow(s.Ctx, sql).Scan(&n))
	return n
}

// pgbench returns the commits a second of single-row UPDATEs from as many clients, on the same server. It
// prepares its statement, as metalrun does.
func (s *benchSite) pgbench() float64 {
	harness.Must(s.database.Exec(s.Ctx, `CREATE TABLE IF NOT EXISTS baseline (id int PRIMARY KEY, n int);
		INSERT INTO baseline SELECT generate_series(1, 100000), 0 ON CONFLICT DO NOTHING; ANALYZE baseline`))(s)
	script := s.File("update.sql", "\\set id random(1, 100000)\nUPDATE baseline SET n = n + 1 WHERE id = :id;\n")
	cmd := exec.Command("pgbench", "--protocol=prepared", "--no-vacuum", "--file", script,
		"--client", fmt.Sprint(clients), "--jobs=2", "--time=10", s.Config.DatabaseURL)
	output := harness.Must(cmd.Output())(s)
	rate := regexp.MustCompile(`tps = ([\d.]+)`).FindSubmatch(output)[1]
	return harness.Must(strconv.ParseFloat(string(rate), 64))(s)
}

// each spreads n calls over the clients, and returns the calls a second.
func (s *benchSite) each(n int, call func(i int) error) float64 {
	var next atomic.Int64
	var group errgroup.Group
	began := time.Now()
	for range clients {
		group.Go(func() error {
			for {
				i := int(next.Add(1)) - 1
				if i >= n {
					return nil
				}
				if err := call(i); err != nil {
					return err
				}
			}
		})
	}
	s.OK(group.Wait())
	return float64(n) / time.Since(began).Seconds()
}

func (s *benchSite) start(machineID string) (*v1.Run, error) {
	return s.StartRun(s.Ctx, &v1.StartRunRequest{MachineId: machineID, Type: "UPGRADE", PlanId: s.plan})
}

// watch returns once a watch is open, and hands its events to see until stop is called.
func (s *benchSite) watch(api *client.Client, filter string, see func(*v1.RunEvent)) (stop func()) {
	ctx, cancel := context.WithCancel(s.Ctx)
	stream := harness.Must(api.Runs.WatchRuns(ctx, &v1.WatchRunsRequest{Filter: filter}))(s)
	harness.Must(stream.Header())(s)
	var reading sync.WaitGroup
	reading.Go(func() {
		for {
			event, err := stream.Recv()
			if ctx.Err() != nil {
				return
			}
			if err != nil {
				s.Error(err)
				return
			}
			see(event)
		}
	})
	return func() {
		cancel()
		reading.Wait()
	}
}

// flow keeps up to 500 runs under way for a time, each on the machine that has been idle longest. It
// returns how many a watcher saw succeed, for each second from the first start to the last success.
func (s *benchSite) flow(length time.Duration) float64 {
	const most = 500
	slots := make(chan struct{}, most)
	idle := make(chan string, s.size)
	for i := range s.size {
		idle <- id(i)
	}
	var succeeded atomic.Int64
	stop := s.watch(s.Client, "phase=SUCCEEDED", func(event *v1.RunEvent) {
		succeeded.Add(1)
		idle <- event.GetSnapshot().GetMachineId()
		<-slots
	})
	defer stop()
	began := time.Now()
	s.each(clients, func(int) error {
		for time.Since(began) < length {
			slots <- struct{}{}
			if _, err := s.start(<-idle); err != nil {
				return err
			}
		}
		return nil
	})
	s.Until("every run has succeeded", func() bool { return len(slots) == 0 })
	return float64(succeeded.Load()) / time.Since(began).Seconds()
}

// timed makes n calls one after another.
func (s *benchSite) timed(n int, call func(i int) error) (took []time.Duration) {
	for i := range n {
		began := time.Now()
		s.OK(call(i))
		took = append(took, time.Since(began))
	}
	return took
}

// sumOverServers adds up a figure of the apiserver, the executor and the edge.
func (s *benchSite) sumOverServers(of func(*harness.Server) float64) float64 {
	return of(s.api) + of(s.executor) + of(s.edge)
}

// residentMemory is that of the three servers in MB, with the pages of their programs' files.
func (s *benchSite) residentMemory() float64 {
	return s.sumOverServers(func(p *harness.Server) float64 { return measure.Memory(s, p, "VmRSS") })
}

// ownMemory is the resident memory of the three servers, without their mapped files, in MB.
func (s *benchSite) ownMemory() float64 {
	return s.sumOverServers(func(p *harness.Server) float64 { return measure.Memory(s, p, "RssAnon") })
}

// errorOf drops a call's result.
func errorOf[T any](_ T, err error) error { return err }
