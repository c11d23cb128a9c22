package control_test

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/metalrun/metalrun/bench/measure"
	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/test/harness"
)

// reportBesidePgbench reports a rate as a share of pgbench's, which is the mean of a turn before it and one after.
func reportBesidePgbench(what string, rate, before, after, target float64) {
	baseline := (before + after) / 2
	beside := fmt.Sprintf("%.0f/s beside %.0f/s", rate, baseline)
	measure.Report(what+", share of pgbench", 100*rate/baseline, "%", "at least", target, beside)
}

func BenchmarkRuns(b *testing.B) {
	s := newSite(b, 2000)
	before := s.pgbench()
	rate := s.flow(20 * time.Second)
	after := s.pgbench()
	reportBesidePgbench("one-step runs", rate, before, after, 5)
}

func BenchmarkRegister(b *testing.B) {
	s := newSite(b, 0)
	before := s.pgbench()
	rate := s.each(20_000, func(i int) error {
		return errorOf(s.Machines.RegisterMachine(s.Ctx, &v1.RegisterMachineRequest{Machine: machine(i)}))
	})
	s.size = 20_000
	s.grow(s.size)
	after := s.pgbench()
	reportBesidePgbench("machines registered", rate, before, after, 20)
}

func BenchmarkOneRun(b *testing.B) {
	s := newSite(b, 100)
	ended := make(chan struct{})
	stop := s.watch(s.Client, "phase=SUCCEEDED", func(*v1.RunEvent) { ended <- struct{}{} })
	defer stop()
	var took, commits []time.Duration
	for i := range 200 {
		time.Sleep(50 * time.Millisecond)
		began := time.Now()
		harness.Must(s.start(id(i % s.size)))(b)
		<-ended
		took = append(took, time.Since(began))
		commits = append(commits, s.timed(1, func(int) error {
			return errorOf(s.database.Exec(s.Ctx, "UPDATE probes SET due_at = due_at WHERE machine_id = 'm-000000'"))
		})...)
	}
	measure.Report("one run on an idle system, p50", measure.Percentile(took, 50), "ms", "under", 25,
		fmt.Sprintf("p99 %.1f ms; one commit %.2f ms", measure.Percentile(took, 99), measure.Percentile(commits, 50)))
}

func BenchmarkImport(b *testing.B) {
	s := newSite(b, 0)
	var text strings.Builder
	text.WriteString("machine_id,MAC Address,serial,label.rack,label.role\n")
	for i := range 50_000 {
		fmt.Fprintf(&text, "%s,0200%08d,SN%[2]d,r%d,worker\n", id(i), i, i/40)
	}
	cli := func(want string, args ...string) float64 {
		cmd := exec.Command(harness.Program(b, "metalrun"), args...)
		cmd.Dir = s.Dir
		cmd.Env = []string{"METALRUN_URL=" + s.APIAddr, "METALRUN_TOKEN=" + harness.Token}
		began := time.Now()
		output, _ := cmd.CombinedOutput()
		harness.Contains(b, string(output), want)
		return time.Since(began).Seconds()
	}
	took := cli("50000 created", "machine", "import", s.File("fleet.csv", text.String()))
	cli("", "machine", "export", "fleet.xlsx")
	again := cli("50000 unchanged", "machine", "import", "fleet.xlsx")
	beside := fmt.Sprintf("again from xlsx, changing nothing: %.1f s", again)
	measure.Report("import of 50,000 rows", took, "s", "under", 30, beside)
}

func BenchmarkRollout(b *testing.B) {
	s := newSite(b, 10_000)
	plain := s.flow(10 * time.Second)
	began := time.Now()
	rollout := harness.Must(s.Rollouts.StartRollout(s.Ctx, &v1.StartRolloutRequest{
		RequestId: "all", Filter: "machine_id=*", Type: "UPGRADE", PlanId: s.plan, MaxUnavailablePercent: 5,
	}))(b)
	for event, err := range s.WatchRollout(s.Ctx, rollout.GetRolloutId()) {
		s.OK(err)
		rollout = event.GetSnapshot()
	}
	if rollout.GetSucceeded() != 10_000 {
		b.Fatal(rollout)
	}
	took := time.Since(began).Seconds()
	fmt.Printf("a rollout of 10,000 machines, 5%% at a time: %.1f s, or %.0f runs/s beside %.0f/s by StartRun\n",
		took, 10_000/took, plain)
}

// The time runs from the call that revokes on one apiserver to the end of a stream on another.
func BenchmarkRevocation(b *testing.B) {
	s := newSite(b, 0)
	other := s.APIServer().Ready()
	var took []time.Duration
	for range 100 {
		request := &v1.CreateTokenRequest{Token: &v1.Token{Name: "bench", Role: "viewer"}}
		token := harness.Must(s.Tokens.CreateToken(s.Ctx, request))(b)
		api := harness.Must(client.Dial(other.Addr, token.GetSecret()))(b)
		s.Until("the token is known", func() bool {
			_, err := api.Tokens.GetCaller(s.Ctx, &v1.GetCallerRequest{})
			return err == nil
		})
		stream := harness.Must(api.Runs.WatchRuns(s.Ctx, &v1.WatchRunsRequest{}))(b)
		harness.Must(stream.Header())(b)
		began := time.Now()
		harness.Must(s.Tokens.RevokeToken(s.Ctx, &v1.RevokeTokenRequest{TokenId: token.GetTokenId()}))(b)
		if _, err := stream.Recv(); status.Code(err) != codes.Unauthenticated {
			b.Fatal(err)
		}
		took = append(took, time.Since(began))
		api.Close()
	}
	measure.Report("a revocation reaches another replica, slowest of 100", measure.Percentile(took, 99), "ms", "under", 100,
		fmt.Sprintf("p50 %.1f ms", measure.Percentile(took, 50)))
}
