package cli

import (
	"context"
	"fmt"
	"os"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// follow shows a run's log as it grows, and then the run. With -o json or yaml, the log goes to stderr.
func (a *app) follow(ctx context.Context, runID string) error {
	run, err := a.api.Runs.GetRun(ctx, &v1.GetRunRequest{RunId: runID})
	if err != nil {
		return err
	}
	out, width := a.out, 0
	if a.format != "table" {
		out = os.Stderr
	}
	for _, step := range run.GetSteps() {
		width = max(width, len(step.GetName()))
	}

	// A chunk of a command's output may end inside a line.
	var open *v1.LogChunk
	for chunk, err := range a.api.Logs(ctx, runID) {
		if ctx.Err() != nil {
			return fmt.Errorf("detached; the run goes on. To stop it: metalrun run cancel %s", runID)
		} else if err != nil {
			return err
		}
		if open != nil && (open.GetSource() != chunk.GetSource() || open.GetStream() != chunk.GetStream()) {
			fmt.Fprintln(out)
			open = nil
		}
		elapsed := int(chunk.GetTs().AsTime().Sub(run.GetCreatedAt().AsTime()).Seconds())
		for line := range strings.Lines(plain(string(chunk.GetData()))) {
			if open == nil {
				fmt.Fprintf(out, "%2d:%02d %-*s %s", elapsed/60, elapsed%60, width, plain(chunk.GetStep()), sourceMarks[chunk.GetSource()])
			}
			if fmt.Fprint(out, line); strings.HasSuffix(line, "\n") {
				open = nil
			} else {
				open = chunk
			}
		}
	}
	fmt.Fprintln(out)

	run, err = a.api.Wait(ctx, runID)
	if err := a.printRun(run, err); err != nil || run.GetPhase() == v1.Run_SUCCEEDED {
		return err
	}
	return fmt.Errorf("%w: %s is %s", errRunFailed, runID, run.GetPhase())
}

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
