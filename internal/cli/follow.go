package cli

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// follow shows a run's log as it grows, on a terminal with its steps beneath, and then the run.
func (a *app) follow(ctx context.Context, runID string) error {
	run, err := a.api.Runs.GetRun(ctx, &v1.GetRunRequest{RunId: runID})
	if err != nil {
		return err
	}
	f := &follower{screen: a.progress(), run: run}
	for _, step := range run.GetSteps() {
		f.width = max(f.width, len(step.GetName()))
	}
	if err = f.follow(ctx, a.api); err == nil {
		run, err = a.api.Wait(ctx, runID)
	}
	if ctx.Err() != nil {
		return fmt.Errorf("%w; the run goes on. To stop it: metalrun run cancel %s", errDetached, runID)
	}
	f.line("")
	if err := a.printRun(run, err); err != nil || run.GetPhase() == v1.Run_SUCCEEDED {
		return err
	}
	return fmt.Errorf("%s %w: it is %s", runID, errFailed, run.GetPhase())
}

type follower struct {
	*screen
	// width is that of the longest step name.
	width int

	mu  sync.Mutex
	run *v1.Run
	// progress is the latest chunk that reported some.
	progress *v1.LogChunk
}

func (f *follower) follow(ctx context.Context, api *client.Client) error {
	runID, began := f.run.GetRunId(), f.run.GetCreatedAt().AsTime()
	var drawing sync.WaitGroup
	ctx, cancel := context.WithCancel(ctx)
	defer func() { cancel(); drawing.Wait(); f.show() }()
	if f.terminal != nil {
		drawing.Go(func() {
			// The log's stream meets and reports the same failures.
			for event, err := range api.WatchRuns(ctx, "run_id="+strconv.Quote(runID), "") {
				if err == nil {
					f.update(func() { f.run = event.GetSnapshot() })
				}
			}
		})
		drawing.Go(func() {
			for ok := true; ok; ok = loop.Pause(ctx, time.Second, nil) == nil {
				f.update(func() {})
			}
		})
	}

	// A chunk of a command's output may end inside a line.
	var open *v1.LogChunk
	var text string
	flush := func() {
		if open != nil {
			elapsed := int(open.GetTs().AsTime().Sub(began).Seconds())
			f.line("%2d:%02d %-*s %s%s", elapsed/60, elapsed%60, f.width, open.GetStep(), sourceMarks[open.GetSource()], strings.TrimSuffix(text, "\n"))
		}
		open, text = nil, ""
	}
	defer flush()
	for chunk, err := range api.Logs(ctx, runID) {
		if err != nil {
			return err
		}
		if chunk.GetProgress().GetTotalBytes() > 0 && f.terminal != nil {
			f.update(func() { f.progress = chunk })
			continue
		}
		if open.GetSource() != chunk.GetSource() || open.GetStream() != chunk.GetStream() {
			flush()
		}
		for part := range strings.Lines(string(chunk.GetData())) {
			if open, text = cmp.Or(open, chunk), text+part; strings.HasSuffix(part, "\n") || len(text) > 4096 {
				flush()
			}
		}
	}
	return nil
}

// update makes a change, and draws the steps.
func (f *follower) update(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
	steps, panel := f.run.GetSteps(), []string{""}
	for _, step := range steps {
		detail := step.GetMessage()
		if p := f.progress.GetProgress(); step.GetState() == v1.StepStatus_RUNNING && f.progress.GetStep() == step.GetName() {
			detail = fmt.Sprintf("%s of %d MiB", bar(int64(p.GetDoneBytes()), int64(p.GetTotalBytes())), p.GetTotalBytes()>>20)
		}
		panel = append(panel, fmt.Sprintf(" %s %-*s %7s  %s", stepMarks[step.GetState()], f.width, step.GetName(),
			took(step.GetStartedAt(), cmp.Or(step.GetFinishedAt(), timestamppb.Now())), detail))
	}
	f.show(append(panel, fmt.Sprintf(" %s %s of %s; Ctrl-C detaches", bar(int64(lifecycle.NextStep(f.run)), int64(len(steps))), f.run.GetType(), f.run.GetMachineId()))...)
}

var stepMarks = map[v1.StepStatus_State]string{v1.StepStatus_WAITING: "·", v1.StepStatus_RUNNING: "▸", v1.StepStatus_SUCCEEDED: "✓", v1.StepStatus_FAILED: "✗"}

var sourceMarks = map[string]string{"installer": "installer: ", "command": "| "}

// logs sends a command's stdout to ours, and all else to stderr.
func (a *app) logs(ctx context.Context, args []string) error {
	if _, err := a.api.Runs.GetRun(ctx, &v1.GetRunRequest{RunId: args[0]}); err != nil {
		return err
	}
	for chunk, err := range a.api.Logs(ctx, args[0]) {
		switch {
		case err != nil:
		case a.format != "table":
			err = a.encode(chunk)
		case chunk.GetSource() == "command" && chunk.GetStream() == "stdout":
			_, err = a.out.Write(chunk.GetData())
		default:
			_, err = os.Stderr.Write(chunk.GetData())
		}
		if err != nil {
			return err
		}
	}
	return nil
}
