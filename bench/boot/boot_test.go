// Package boot_test measures a real edge beside nginx. Run it with "make bench-boot". It reports a
// missed target and does not fail on one, but it does fail on a wrong answer.
package boot_test

import (
	"bufio"
	"bytes"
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
		ProfileId:  "worker",
		Role:       "worker",
		KernelUri:  "/files/vmlinuz",
		InitrdUris: []string{"/files/initrd"},
		Cmdline:    "console=ttyS0 hostname={{.Hostname}}",
		UserData:   "#cloud-config\nhostname: {{.Hostname}}\n",
		VendorData: "#cloud-config\nfinal_message: {{.MachineID}}\n",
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
		static, ours := medians(
			func() load { return small.wrk(nginx, mode.header) },
			func() load { return small.wrk(small.edge.Addr, mode.header) })
		reportRatio("rate over nginx's, "+mode.name, ours, static, mode.target)
		measure.Report("p99, "+mode.name, ours.p99, "ms", "under", 50, fmt.Sprintf("nginx %.2f ms", static.p99))
	}
	measure.Report("API write to the edge's answer, p99", small.propagation(), "ms", "under", 100, "")

	large := newFleet(b, 100_000)
	ofSmall, ofLarge := medians(
		func() load { return small.wrk(small.edge.Addr, "") },
		func() load { return large.wrk(large.edge.Addr, "") })
	reportRatio("100,000 machines: rate over that of 10,000", ofLarge, ofSmall, 0.8)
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

func reportRatio(what string, measured, baseline load, target float64) {
	beside := fmt.Sprintf("%.0f/s beside %.0f/s", measured.rate, baseline.rate)
	measure.Report(what, measured.rate/baseline.rate, "", "at least", target, beside)
}

// propagation renames a machine 300 times, and times each from the call to the first script that shows it.
func (f *fleet) propagation() (p99 float64) {
	var took []time.Duration
	for i := range 300 {
		hostname := fmt.Sprintf("m-000000-%d.test", i)
		began := time.Now()
		f.RegisterMachine(machine(0, hostname))
		body := ""
		for !strings.Contains(body, hostname) {
			_, body = f.edge.Get(scriptPath(0))
			f.OK(f.Ctx.Err())
			time.Sleep(200 * time.Microsecond)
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
			return f.fetchOwnFiles(id, i)
		})
	}
	began := time.Now()
	close(start)
	f.OK(clients.Wait())
	return time.Since(began).Seconds()
}

// fetchOwnFiles is one machine's part in a storm, on one connection.
func (f *fleet) fetchOwnFiles(id string, index int) error {
	conn, err := net.DialTimeout("tcp", f.edge.Addr, time.Minute)
	if err != nil {
		return err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	replies := bufio.NewReader(conn)
	seed := "/cloud-init/" + id + "/"
	for _, file := range []struct{ path, want string }{
		{scriptPath(index), id},
		{seed + "meta-data", id},
		{seed + "user-data", id},
		{seed + "vendor-data", id},
		{seed + "network-config", macOf(index)},
	} {
		fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: %s\r\n\r\n", file.path, f.edge.Addr)
		resp, err := http.ReadResponse(replies, nil)
		if err != nil {
			return err
		}
		body, err := io.ReadAll(resp.Body)
		resp.Body.Close()
		if err != nil {
			return fmt.Errorf("%s gave %s %q (%w)", file.path, resp.Status, body, err)
		}
		if resp.StatusCode != http.StatusOK || !bytes.Contains(body, []byte(file.want)) {
			return fmt.Errorf("%s gave %s %q (not its own)", file.path, resp.Status, body)
		}
	}
	return nil
}
