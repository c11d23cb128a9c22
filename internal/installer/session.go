package installer

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// session is an enrolled installer's line to its run.
type session struct {
	*Installer
	api  v1.InstallerServiceClient
	boot v1.BootServiceClient
	// clockWasWrong means that the board has lost the time.
	clockWasWrong bool
	// stop ends all work.
	stop context.CancelCauseFunc

	mu    sync.Mutex
	lines []*v1.InstallerLine

	// reporting keeps reports in the order of their sequence.
	reporting sync.Mutex
	sequence  int64
}

// watchTask returns the task, and from then on stops the session as soon as the attempt is over.
func (s *session) watchTask(ctx context.Context) (*v1.Task, error) {
	tasks := make(chan *v1.Task, 1)
	go func() {
		for ctx.Err() == nil {
			stream, err := s.api.WatchTask(ctx, &v1.WatchTaskRequest{})
			for err == nil {
				var task *v1.Task
				if task, err = stream.Recv(); err == nil && len(tasks) == 0 {
					tasks <- task
				}
			}
			if refusal(err) {
				s.stop(err)
			}
			_ = loop.Pause(ctx, 300*time.Millisecond, nil) // the loop sees an end
		}
	}()
	select {
	case task := <-tasks:
		return task, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (s *session) logf(format string, args ...any) {
	s.log(&v1.InstallerLine{Text: fmt.Sprintf(format, args...)})
}

func (s *session) log(line *v1.InstallerLine) {
	line.Text = strings.ToValidUTF8(strings.ReplaceAll(fmt.Sprintf("%.2000s", line.GetText()), "\x00", ""), "")
	fmt.Fprintln(s.Console, "metalrun:", line.GetText())
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lines = append(s.lines[max(0, len(s.lines)-200):], line)
}

// progress returns a function that logs how far a task has come, every few seconds and at its end.
func (s *session) progress(verb string, total int64) func(done int64) {
	var last time.Time
	return func(done int64) {
		if time.Since(last) >= 3*time.Second || done == total {
			last = time.Now()
			s.log(&v1.InstallerLine{
				Text:     fmt.Sprintf("%s %d of %d MiB (%d%%)", verb, done>>20, total>>20, min(done*100/total, 100)),
				Progress: &v1.Progress{DoneBytes: uint64(done), TotalBytes: uint64(total)},
			})
		}
	}
}

// keepReporting sends lines as they come, and a sign of life when there are none.
func (s *session) keepReporting(ctx context.Context) {
	for last := time.Now(); loop.Pause(ctx, 250*time.Millisecond, nil) == nil; {
		s.mu.Lock()
		due := len(s.lines) > 0 || time.Since(last) > 10*time.Second
		s.mu.Unlock()
		if due {
			_, last = s.report(ctx, &v1.ReportRequest{}), time.Now() // a refusal stops the session
		}
	}
}

// report delivers a report with the lines so far. Success proves that the attempt is live.
func (s *session) report(ctx context.Context, req *v1.ReportRequest) error {
	s.reporting.Lock()
	defer s.reporting.Unlock()
	s.sequence++
	s.mu.Lock()
	req.Sequence, req.Lines, s.lines = s.sequence, s.lines, nil
	s.mu.Unlock()
	err := s.persist(ctx, func(ctx context.Context) error {
		_, err := s.api.Report(ctx, req)
		return err
	})
	if err != nil {
		s.stop(err)
	}
	return err
}
