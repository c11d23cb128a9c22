// Package boot_test measures a real edge beside nginx. Run it with "make bench-boot". It reports a
// missed target and does not fail on one, but it does fail on a wrong answer.
package boot_test

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/metalrun/metalrun/bench/measure"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/postgres"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/internal/network/mac"
	"github.com/metalrun/metalrun/test/harness"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

type fleet struct {
	*harness.Site
	database  *postgres.Server
	api, edge *harness.Server
	size      int
}

func macOf(i int) string { return mac.Addr{2, 0, 0, byte(i >> 16), byte(i >> 8), byte(i)}.String() }

func machine(i int, hostname string) *v1.Machine {
	return &v1.Machine{
		MachineId: fmt.Sprintf("m-%06d", i), Labels: map[string]string{"role": "worker", "rack": fmt.Sprint("r", i/40)},
		Spec: &v1.MachineSpec{MacAddresses: []string{macOf(i)}, Hostname: hostname},
	}
}

func newFleet(b *testing.B, size int) *fleet {
	f := &fleet{Site: harness.New(b), size: size}
	f.database = f.OwnPostgres(postgres.Config{}) // with fsync on
	f.api = f.APIServer().Ready()
	f.Profile(&v1.BootProfile{
		ProfileId: "worker", Role: "worker", KernelUri: "/files/vmlinuz", InitrdUris: []string{"/files/initrd"}, Cmdline: "console=ttyS0 hostname={{.Hostname}}",
		UserData: "#cloud-config\nhostname: {{.Hostname}}\n", VendorData: "#cloud-config\nfinal_message: {{.MachineID}}\n",
	})
	for first := 0; first < size; first += 5000 {
		batch := &v1.BatchRegisterMachinesRequest{}
		for i := first; i < first+5000; i++ {
			batch.Machines = append(batch.Machines, machine(i, ""))
		}
		harness.Must(f.Machines.BatchRegisterMachines(f.Ctx, batch))(b)
	}
	f.edge = f.Edge(f.EdgeConfig()).Ready()
	f.AwaitEdges()
	// Otherwise these would run in the background of a measurement.
	pgtest.Exec(b, f.Config.DatabaseURL, "VACUUM ANALYZE")
	pgtest.Exec(b, f.Config.DatabaseURL, "CHECKPOINT")
	return f
}

func BenchmarkEdge(b *testing.B) {
	harness.Patience = 25 * time.Minute
	small := newFleet(b, 10_000)
	nginx := small.nginx()
	for _, mode := range []struct {
		name, header string
		target       float64
	}{{"keep-alive", "", 0.7}, {"a connection per request", "Connection: close", 0.85}} {
		loads := medians(func() load { return small.wrk(nginx, mode.header) }, func() load { return small.wrk(small.edge.Addr, mode.header) })
		measure.Report("rate over nginx's, "+mode.name, loads[1].rate/loads[0].rate, "", "at least", mode.target, fmt.Sprintf("%.0f/s beside %.0f/s", loads[1].rate, loads[0].rate))
		measure.Report("p99, "+mode.name, loads[1].p99, "ms", "under", 50, fmt.Sprintf("nginx %.2f ms", loads[0].p99))
	}
	measure.Report("API write to the edge's answer, p99", small.propagation(), "ms", "under", 100, "")

	large := newFleet(b, 100_000)
	loads := medians(func() load { return small.wrk(small.edge.Addr, "") }, func() load { return large.wrk(large.edge.Addr, "") })
	measure.Report("100,000 machines: rate over that of 10,000", loads[1].rate/loads[0].rate, "", "at least", 0.8, fmt.Sprintf("%.0f/s beside %.0f/s", loads[1].rate, loads[0].rate))
	measure.Report("100,000 machines: write to answer, p99", large.propagation(), "ms", "under", 100, "")
	_, metrics := large.edge.Get("/metrics")
	harness.Contains(b, metrics, "sync_full_total 1\n")
	measure.Report("100,000 machines: peak memory", measure.Memory(b, large.edge, "VmHWM"), "MB", "under", 256, "")
	large.api.Crash()
	large.database.Crash()
	large.edge.Crash()
	began := time.Now()
	large.edge.Relaunch().Ready()
	measure.Report("100,000 machines: ready from the disk copy", time.Since(began).Seconds(), "s", "under", 5, "")

	// Each storm meets an edge that has just started, and has nothing cached.
	small.edge.Crash()
	small.edge.Relaunch().Ready()
	measure.Report("storm of 10,000 clients, 5 files each", small.storm(), "s", "under", 5, "no errors")
	small.api.Crash()
	small.database.Crash()
	small.edge.Crash()
	small.edge.Relaunch().Ready()
	measure.Report("the same, with Postgres and the apiserver down", small.storm(), "s", "under", 5, "no errors")
}

// propagation renames a machine 300 times, and times each from the call to the first script that shows it.
func (f *fleet) propagation() (p99 float64) {
	var took []time.Duration
	for i := range 300 {
		hostname, began := fmt.Sprintf("m-000000-%d.", i)+"test", time.Now()
		f.RegisterMachine(machine(0, hostname))
		for body := ""; !strings.Contains(body, hostname); time.Sleep(200 * time.Microsecond) {
			_, body = f.edge.Get(scriptPath(0))
			f.OK(f.Ctx.Err())
		}
		took = append(took, time.Since(began))
	}
	return measure.Percentile(took, 99)
}

func scriptPath(i int) string { return "/boot/v1/bootscript?mac=" + macOf(i) }

// storm has every machine connect at once, fetch its five files, and check that they are its own.
func (f *fleet) storm() (seconds float64) {
	var clients errgroup.Group
	start := make(chan struct{})
	for i := range f.size {
		clients.Go(func() error {
			id := machine(i, "").GetMachineId()
			<-start
			conn, err := net.DialTimeout("tcp", f.edge.Addr, time.Minute)
			if err != nil {
				return err
			}
			defer conn.Close()
			_ = conn.SetDeadline(time.Now().Add(time.Minute))
			replies, seed := bufio.NewReader(conn), "/cloud-init/"+id+"/"
			for _, file := range [][2]string{{scriptPath(i), id}, {seed + "meta-data", id}, {seed + "user-data", id}, {seed + "vendor-data", id}, {seed + "network-config", macOf(i)}} {
				fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: %s\r\n\r\n", file[0], f.edge.Addr)
				resp, err := http.ReadResponse(replies, nil)
				if err != nil {
					return err
				}
				body, err := io.ReadAll(resp.Body)
				if resp.Body.Close(); err != nil || resp.StatusCode != http.StatusOK || !bytes.Contains(body, []byte(file[1])) {
					return fmt.Errorf("%s gave %s %q (%w)", file[0], resp.Status, body, cmp.Or(err, errors.New("not its own")))
				}
			}
			return nil
		})
	}
	began := time.Now()
	close(start)
	f.OK(clients.Wait())
	return time.Since(began).Seconds()
}
