package cli

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"sync"
	"time"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// followRun shows a run's log as it grows, on a terminal with its steps beneath, and then the run.
func (a *app) followRun(ctx context.Context, runID string) error {
	run, err := a.getRun(ctx, runID)
	if err != nil {
		return err
	}
	f := &follower{screen: a.progressScreen(), run: run}
	for _, step := range run.GetSteps() {
		f.nameWidth = max(f.nameWidth, len(step.GetName()))
	}
	run, err = f.waitForEnd(ctx, a.api)
	if ctx.Err() != nil {
		return fmt.Errorf("%w; the run goes on. To stop it: metalrun run cancel %s", errDetached, runID)
	}
	f.line("")
	if err != nil {
		return err
	}
	if err := a.printRun(run); err != nil {
		return err
	}
	if run.GetPhase() != v1.Run_SUCCEEDED {
		return fmt.Errorf("%s %w: it is %s", runID, errFailed, run.GetPhase())
	}
	return nil
}

// follower draws one run.
type follower struct {
	*screen
	// nameWidth is that of the longest step name.
	nameWidth int

	mu  sync.Mutex
	run *v1.Run
	// progress is the latest chunk that reported some.
	progress *v1.LogChunk
}

// waitForEnd shows the log, and returns the run as it ended.
func (f *follower) waitForEnd(ctx context.Context, api *client.Client) (*v1.Run, error) {
	runID := f.run.GetRunId()
	if err := f.showLog(ctx, api); err != nil {
		return nil, err
	}
	return api.Wait(ctx, runID)
}

func (f *follower) showLog(ctx context.Context, api *client.Client) error {
	runID := f.run.GetRunId()
	log := &logPrinter{screen: f.screen, nameWidth: f.nameWidth, began: f.run.GetCreatedAt().AsTime()}

	var drawing sync.WaitGroup
	ctx, cancel := context.WithCancel(ctx)
	defer func() {
		cancel()
		drawing.Wait()
		f.clearPanel()
	}()
	if f.terminal != nil {
		drawing.Go(func() { f.redrawOnChange(ctx, api, runID) })
		drawing.Go(func() { f.redrawEachSecond(ctx) })
	}

	defer log.flush()
	for chunk, err := range api.Logs(ctx, runID) {
		if err != nil {
			return err
		}
		if chunk.GetProgress().GetTotalBytes() > 0 && f.terminal != nil {
			f.setProgress(chunk)
			continue
		}
		log.add(chunk)
	}
	return nil
}

func (f *follower) redrawOnChange(ctx context.Context, api *client.Client, runID string) {
	for event, err := range api.WatchRuns(ctx, "run_id="+strconv.Quote(runID), "") {
		if err != nil {
			return // the log's stream meets and reports the same failures
		}
		f.setRun(event.GetSnapshot())
	}
}

// redrawEachSecond keeps the time of the running step moving.
func (f *follower) redrawEachSecond(ctx context.Context) {
	for {
		f.redraw()
		if err := loop.Pause(ctx, time.Second, nil); err != nil {
			return
		}
	}
}

func (f *follower) setRun(run *v1.Run) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.run = run
	f.drawSteps()
}

func (f *follower) setProgress(chunk *v1.LogChunk) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.progress = chunk
	f.drawSteps()
}

func (f *follower) redraw() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.drawSteps()
}

// drawSteps needs f.mu.
func (f *follower) drawSteps() {
	steps := f.run.GetSteps()
	panel := []string{""}
	for _, step := range steps {
		panel = append(panel, f.stepLine(step))
	}
	overall := progressBar(int64(lifecycle.NextStep(f.run)), int64(len(steps)))
	panel = append(panel, fmt.Sprintf(" %s %s of %s; Ctrl-C detaches", overall, f.run.GetType(), f.run.GetMachineId()))
	f.setPanel(panel...)
}

var stepMarks = map[v1.StepStatus_State]string{
	v1.StepStatus_WAITING:   "·",
	v1.StepStatus_RUNNING:   "▸",
	v1.StepStatus_SUCCEEDED: "✓",
	v1.StepStatus_FAILED:    "✗",
}

func (f *follower) stepLine(step *v1.StepStatus) string {
	detail := step.GetMessage()
	if step.GetState() == v1.StepStatus_RUNNING && f.progress.GetStep() == step.GetName() {
		done := f.progress.GetProgress().GetDoneBytes()
		total := f.progress.GetProgress().GetTotalBytes()
		detail = fmt.Sprintf("%s of %d MiB", progressBar(int64(done), int64(total)), total>>20)
	}
	end := cmp.Or(step.GetFinishedAt(), timestamppb.Now())
	elapsed := formatElapsed(step.GetStartedAt(), end)
	return fmt.Sprintf(" %s %-*s %7s  %s", stepMarks[step.GetState()], f.nameWidth, step.GetName(), elapsed, detail)
}
