package api_test

import (
	"fmt"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/server"
)

func TestWhatATenantsRunsWriteHoldsBackOnlyItsNextRuns(t *testing.T) {
	// That is a burst of 12,000 bytes.
	e := newEnv(t, func(c *server.Config) { c.TenantQuotas.RunBytesPerSecond = 10 })
	e.fleet(2, "0s")
	e.handOver("m-0", "acme")
	e.handOver("m-1", "acme")
	e.handOver("other", "bravo")
	var steps []string
	for i := range 4 {
		steps = append(steps, fmt.Sprintf(`{"name": "s%d", "ssh": {"command": "echo out%[1]d %s"}}`, i, strings.Repeat("x", 15_000)))
	}
	e.createPlan("noisy", strings.Join(steps, ","))
	token := e.newToken("operator", "acme").GetSecret()
	elsewhere := e.replica().as(token)
	e.startExecutor()

	run := e.finish(e.as(token).start("m-0", "UPGRADE", "noisy"), v1.Run_SUCCEEDED)
	chunks, text := e.logs(run, "")
	wantText(t, text, "out0", "have written too much")
	for _, chunk := range chunks {
		if chunk.GetStep() == "s3" && chunk.GetSource() == "command" {
			t.Error("the last step's output was kept")
		}
	}

	request := &v1.StartRunRequest{RequestId: "next", MachineId: "m-1", Type: "REBOOT"}
	_, err := elsewhere.runs.StartRun(elsewhere.ctx, request)
	wantCode(t, err, codes.ResourceExhausted, "10 bytes of events and logs")
	if _, told := client.RetryAfter(err); !told {
		t.Error("it is not told how long to wait")
	}
	replay := &v1.StartRunRequest{RequestId: run.GetRequestId(), MachineId: "m-0", Type: "UPGRADE", PlanId: "noisy"}
	must(elsewhere.runs.StartRun(elsewhere.ctx, replay))(t)
	e.finish(e.start("m-1", "REBOOT", ""), v1.Run_SUCCEEDED)
	e.finish(e.as(e.newToken("operator", "bravo").GetSecret()).start("other", "REBOOT", ""), v1.Run_SUCCEEDED)

	id := elsewhere.startRollout("")
	wantEqual(t, tally(e.awaitRollout(id, says("passed their limit"))), "RUNNING [2 0 0 0 0]")
	must(e.database().Exec(e.ctx, "UPDATE call_counts SET noted_at = noted_at - interval '1 day'"))(t)
	wantEqual(t, tally(e.awaitRollout(id, nil)), "SUCCEEDED [0 0 2 0 0]")
}
