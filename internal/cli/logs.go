package cli

import (
	"context"
	"io"
	"os"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// logPrinter prints a run's log by whole lines, for a chunk of a command's output may end inside one.
type logPrinter struct {
	screen    *screen
	nameWidth int
	began     time.Time

	// text is the line so far, and first is the chunk in which it began.
	text  string
	first *v1.LogChunk
}

var sourceMarks = map[string]string{"installer": "installer: ", "command": "| "}

func (p *logPrinter) add(chunk *v1.LogChunk) {
	const longestLine = 4096
	if p.first.GetSource() != chunk.GetSource() || p.first.GetStream() != chunk.GetStream() {
		p.flush()
	}
	for part := range strings.Lines(string(chunk.GetData())) {
		if p.first == nil {
			p.first = chunk
		}
		p.text += part
		if strings.HasSuffix(part, "\n") || len(p.text) > longestLine {
			p.flush()
		}
	}
}

// flush prints the line so far, if one has begun.
func (p *logPrinter) flush() {
	if p.first == nil {
		return
	}
	seconds := int(p.first.GetTs().AsTime().Sub(p.began).Seconds())
	text := sourceMarks[p.first.GetSource()] + strings.TrimSuffix(p.text, "\n")
	p.screen.line("%2d:%02d %-*s %s", seconds/60, seconds%60, p.nameWidth, p.first.GetStep(), text)
	p.first = nil
	p.text = ""
}

func (a *app) copyLogs(ctx context.Context, args []string) error {
	runID := args[0]
	if _, err := a.getRun(ctx, runID); err != nil {
		return err
	}
	for chunk, err := range a.api.Logs(ctx, runID) {
		if err != nil {
			return err
		}
		if err := a.copyChunk(chunk); err != nil {
			return err
		}
	}
	return nil
}

// copyChunk sends a command's stdout to ours, and all else to stderr.
func (a *app) copyChunk(chunk *v1.LogChunk) error {
	if a.format != "table" {
		return a.printWhole(chunk)
	}
	var out io.Writer = os.Stderr
	if chunk.GetSource() == "command" && chunk.GetStream() == "stdout" {
		out = a.out
	}
	_, err := out.Write(chunk.GetData())
	return err
}
