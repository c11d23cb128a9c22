package system_test

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"
	"testing"
	"time"
	"unique"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers/fake"
)

// history is what was recorded of a storm, from four independent places.
type history struct {
	// acknowledged holds the run that callers were told of, by request id.
	acknowledged map[string]string
	canceled     []string
	// watched holds the snapshots that each watcher got.
	watched [][]sighting
	// stored is what the API lists at the end.
	stored []*v1.Run
	// journal is what the machines saw.
	journal []fake.Entry
	thaws   []thawed

	problems []string
}

// sighting is what is kept of a snapshot, so that millions fit in memory.
type sighting struct {
	id, machine unique.Handle[string]
	version     int32
	finished    bool
	digest      uint32
}

func sightingOf(run *v1.Run) sighting {
	record, _ := proto.MarshalOptions{Deterministic: true}.Marshal(run) // it was unmarshalled
	return sighting{
		id:       unique.Make(run.GetRunId()),
		machine:  unique.Make(run.GetMachineId()),
		version:  run.GetVersion(),
		finished: run.GetFinishedAt() != nil,
		digest:   crc32.ChecksumIEEE(record),
	}
}

type thawed struct {
	pid int
	at  time.Time
}

// events is how many changes the stored runs have had.
func (h *history) events() (total int) {
	for _, run := range h.stored {
		total += int(run.GetVersion())
	}
	return total
}

func (h *history) require(ok bool, format string, args ...any) {
	if !ok {
		h.problems = append(h.problems, fmt.Sprintf(format, args...))
	}
}

func (h *history) check() []string {
	h.checkRuns()
	for watcher := range h.watched {
		h.checkWatcher(watcher)
	}
	h.checkMachines()
	return h.problems
}

func (h *history) checkRuns() {
	byRequest := map[string]string{}
	for _, run := range h.stored {
		id := run.GetRunId()
		h.require(h.acknowledged[run.GetRequestId()] == id, "doubled: nobody was told of run %s", id)
		h.require(run.GetFinishedAt() != nil, "stuck: run %s is %s", id, run.GetPhase())
		canceledByUs := run.GetPhase() == v1.Run_CANCELED && slices.Contains(h.canceled, id)
		h.require(run.GetPhase() == v1.Run_SUCCEEDED || canceledByUs, "run %s is %s", id, run.GetPhase())
		for _, step := range run.GetSteps() {
			h.require(step.GetRetryCount() == 0, "run %s spent a retry: %v", id, step)
		}
		byRequest[run.GetRequestId()] = id
	}
	for request, id := range h.acknowledged {
		h.require(byRequest[request] == id, "lost: run %s", id)
	}
}

func (h *history) checkWatcher(watcher int) {
	latest := map[string]sighting{}
	active := map[string]string{}
	for _, seen := range h.watched[watcher] {
		id, machine := seen.id.Value(), seen.machine.Value()
		h.require(seen.version == latest[id].version+1,
			"watcher %d got version %d of run %s after %d", watcher, seen.version, id, latest[id].version)
		h.require(cmp.Or(active[machine], id) == id, "machine %s had the runs %s and %s at once", machine, active[machine], id)
		latest[id] = seen
		active[machine] = id
		if seen.finished {
			delete(active, machine)
		}
	}
	for _, run := range h.stored {
		h.require(latest[run.GetRunId()] == sightingOf(run), "watcher %d did not see the end of run %s", watcher, run.GetRunId())
	}
	h.require(slices.Equal(h.watched[watcher], h.watched[0]), "watchers 0 and %d saw different orders", watcher)
}

// checkMachines compares the record with what was really done to the machines.
func (h *history) checkMachines() {
	seen := map[string][]fake.Entry{}
	for _, entry := range h.journal {
		// A process frozen between its last check and a call still makes that call when it thaws.
		justThawed := func(t thawed) bool {
			return t.pid == entry.PID && entry.Time.After(t.at) && entry.Time.Sub(t.at) < 20*time.Millisecond
		}
		if entry.Event == "begin" && slices.ContainsFunc(h.thaws, justThawed) {
			continue
		}
		seen[entry.RunID+entry.Step] = append(seen[entry.RunID+entry.Step], entry)
	}
	for _, run := range h.stored {
		for _, step := range run.GetSteps() {
			entries := seen[run.GetRunId()+step.GetName()]
			finished := step.GetFinishedAt().AsTime()
			if step.GetState() == v1.StepStatus_WAITING {
				h.require(len(entries) == 0, "step %s of run %s was done and is not on record", step.GetName(), run.GetRunId())
			} else if step.GetState() == v1.StepStatus_SUCCEEDED {
				endedInTime := func(e fake.Entry) bool { return e.Event == "end" && e.Error == "" && !e.Time.After(finished) }
				h.require(slices.ContainsFunc(entries, endedInTime),
					"step %s of run %s succeeded before its work was done", step.GetName(), run.GetRunId())
				beganLate := func(e fake.Entry) bool { return e.Event == "begin" && e.Time.After(finished) }
				h.require(!slices.ContainsFunc(entries, beganLate),
					"step %s of run %s began again after it had finished", step.GetName(), run.GetRunId())
			}
		}
	}
}

func TestTheCheckerCatchesADamagedHistory(t *testing.T) {
	at := func(id string, version int32, phase v1.Run_Phase) *v1.Run {
		run := &v1.Run{RunId: id, RequestId: id, MachineId: "m", Version: version, Phase: phase}
		if phase == v1.Run_SUCCEEDED {
			run.FinishedAt = timestamppb.New(time.Unix(1, 0))
		}
		return run
	}
	for want, damage := range map[string]func(*history){
		"":        func(*history) {},
		"lost":    func(h *history) { h.stored = h.stored[1:] },
		"doubled": func(h *history) { delete(h.acknowledged, "a") },
		"stuck":   func(h *history) { h.stored[1] = at("b", 1, v1.Run_RUNNING) },
		"at once": func(h *history) { h.watched[0][1], h.watched[0][2] = h.watched[0][2], h.watched[0][1] },
		"after 0": func(h *history) { h.watched[0] = h.watched[0][1:] },
		"after 1": func(h *history) { h.watched[0] = slices.Insert(h.watched[0], 0, h.watched[0][0]) },
		"the end": func(h *history) { h.watched[0] = h.watched[0][:3] },
	} {
		seen := []*v1.Run{
			at("a", 1, v1.Run_PENDING), at("a", 2, v1.Run_SUCCEEDED), at("b", 1, v1.Run_PENDING), at("b", 2, v1.Run_SUCCEEDED),
		}
		h := &history{
			acknowledged: map[string]string{"a": "a", "b": "b"},
			watched:      make([][]sighting, 1),
			stored:       []*v1.Run{seen[1], seen[3]},
		}
		for _, run := range seen {
			h.watched[0] = append(h.watched[0], sightingOf(run))
		}
		damage(h)
		got := strings.Join(h.check(), "; ")
		if !strings.Contains(got, want) || (want == "") != (got == "") {
			t.Errorf("want %q, got %q", want, got)
		}
	}
}
