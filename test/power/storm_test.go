package power_test

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers/bmcfault"
	"github.com/metalrun/metalrun/test/board"
	"github.com/metalrun/metalrun/test/harness"
)

var stormSeed = flag.Uint64("power.seed", 1, "seed of the faults of TestFiveHundredBoots")

// upTo is a random time for one call in three, and otherwise 0. Times are about a tenth of real ones.
func upTo(random *rand.Rand, limit time.Duration) time.Duration {
	if random.IntN(3) > 0 {
		return 0
	}
	return time.Duration(random.Int64N(int64(limit)))
}

func randomFaults(random *rand.Rand) bmcfault.Set {
	return bmcfault.Set{
		SilentAfterPowerChange: upTo(random, 4*time.Second),
		ErrorsAfterPowerChange: upTo(random, 4*time.Second),
		RefusesOnAfterOff:      upTo(random, 6*time.Second),
		RepliesAfter:           upTo(random, 300*time.Millisecond),
		SwitchesPowerAfter:     upTo(random, 2*time.Second),
		RefusesOverrideWhileOn: random.IntN(2) == 0,
		RefusesDiskOverride:    random.IntN(4) == 0,
		LacksPowerButton:       random.IntN(4) == 0,
	}
}

func TestFiveHundredBoots(t *testing.T) {
	const machines = 250
	r := newRack(t)
	r.Config.BMCPatience = 2 * time.Minute // an outage can leave a BMC's few IPMI sessions taken for a minute
	executors := []*harness.Server{r.Executor().Ready(), r.Executor().Ready()}
	r.Edge(r.EdgeConfig()).Ready()
	plans := map[string]string{"Hdd": r.Plan(reboot), "Pxe": r.Plan(netboot, reboot)}
	var servers []server
	for i := range machines {
		servers = append(servers, r.add(protocols[i%len(protocols)]))
	}

	var left, takenOver, troubled atomic.Int32
	left.Store(2 * machines)
	var driving sync.WaitGroup
	for i, s := range servers {
		random := rand.New(rand.NewPCG(*stormSeed, uint64(i+1)))
		driving.Go(func() {
			_ = loop.Pause(r.Ctx, time.Duration(random.Int64N(int64(15*time.Second))), nil)
			orders := [][]string{{"Hdd", "Pxe"}, {"Pxe", "Hdd"}}
			for _, device := range orders[random.IntN(2)] {
				log, err := r.bootThroughFaults(s, plans[device], device, random)
				if err != nil {
					t.Errorf("%s, with seed %d: %v\n%s", s.id, *stormSeed, err, log)
				}
				if strings.Contains(log, "resumed after a takeover") {
					takenOver.Add(1)
				}
				if strings.Contains(log, "trying again") {
					troubled.Add(1)
				}
				left.Add(-1)
			}
		})
	}
	kills := 0
	random := rand.New(rand.NewPCG(*stormSeed, 0))
	for ; left.Load() > 0 && kills < 8; kills++ {
		_ = loop.Pause(r.Ctx, time.Duration(2+random.IntN(5))*time.Second, nil)
		victim := executors[random.IntN(len(executors))]
		victim.Crash()
		victim.Relaunch()
	}
	driving.Wait()

	t.Logf("%d kills; %d runs were taken over, and %d had to try again", kills, takenOver.Load(), troubled.Load())
	if takenOver.Load() == 0 || troubled.Load() == 0 {
		t.Error("the faults did not reach the runs")
	}
	for _, s := range servers {
		if late := s.History(); !s.IsOn() || len(late) > 0 {
			t.Errorf("after its runs %s did %q, and on is %v", s.id, late, s.IsOn())
		}
	}
}

// bootThroughFaults makes one run, and returns its log. The machine must go off once, and start once from a device.
func (r *rack) bootThroughFaults(s server, plan, device string, random *rand.Rand) (string, error) {
	faults := randomFaults(random)
	s.Inflict(faults)
	shutdownTimes := []time.Duration{0, time.Second, board.Never}
	s.ShutsDownIn(shutdownTimes[random.IntN(3)])
	outage := upTo(random, 4*time.Second)
	untilOutage := time.Duration(random.Int64N(int64(6 * time.Second)))
	timer := time.AfterFunc(untilOutage, func() { s.GoSilent(outage) })
	defer timer.Stop()

	run, err := r.StartRun(r.Ctx, &v1.StartRunRequest{MachineId: s.id, Type: "REBOOT", PlanId: plan})
	if err != nil {
		return "", err
	}
	run, err = r.Wait(r.Ctx, run.GetRunId())
	if err != nil {
		return "", err
	}
	var log strings.Builder
	for chunk, err := range r.Logs(r.Ctx, run.GetRunId()) {
		if err != nil {
			return "", err
		}
		log.Write(chunk.GetData())
	}

	history := slices.DeleteFunc(s.History(), func(event string) bool { return event == board.Pressed })
	wentOffOnce := len(history) == 2 && (history[0] == board.Cut || history[0] == board.ShutDown)
	gaveUpOnDisk := device == "Hdd" && strings.Contains(log.String(), "rebooting without a boot override")
	if run.GetPhase() != v1.Run_SUCCEEDED || !wentOffOnce || (history[1] != board.Start+device && !gaveUpOnDisk) {
		return log.String(), fmt.Errorf("a boot from %s through %+v ended as %s, and the power did %q",
			device, faults, run.GetPhase(), history)
	}
	return log.String(), nil
}
