package installer

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// session is an enrolled installer's line to its run.
type session struct {
	*Installer
	conn *grpc.ClientConn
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
			err := s.receiveTasks(ctx, tasks)
			if isRefusal(err) {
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

// receiveTasks follows one stream until it breaks. It passes a task on unless one is waiting already.
func (s *session) receiveTasks(ctx context.Context, tasks chan<- *v1.Task) error {
	stream, err := s.api.WatchTask(ctx, &v1.WatchTaskRequest{})
	if err != nil {
		return err
	}
	for {
		task, err := stream.Recv()
		if err != nil {
			return err
		}
		if len(tasks) == 0 {
			tasks <- task
		}
	}
}

func (s *session) logf(format string, args ...any) {
	s.log(&v1.InstallerLine{Text: fmt.Sprintf(format, args...)})
}

func (s *session) log(line *v1.InstallerLine) {
	text := fmt.Sprintf("%.2000s", line.GetText())
	text = strings.ReplaceAll(text, "\x00", "")
	line.Text = strings.ToValidUTF8(text, "")
	fmt.Fprintln(s.Console, "metalrun:", line.GetText())
	s.mu.Lock()
	defer s.mu.Unlock()
	const backlog = 200
	if len(s.lines) > backlog {
		s.lines = s.lines[len(s.lines)-backlog:]
	}
	s.lines = append(s.lines, line)
}

// progress returns a function that logs how far a task has come, every few seconds and at its end.
func (s *session) progress(verb string, total int64) func(done int64) {
	var last time.Time
	return func(done int64) {
		if time.Since(last) < 3*time.Second && done != total {
			return
		}
		last = time.Now()
		percent := min(done*100/total, 100)
		s.log(&v1.InstallerLine{
			Text:     fmt.Sprintf("%s %d of %d MiB (%d%%)", verb, done>>20, total>>20, percent),
			Progress: &v1.Progress{DoneBytes: uint64(done), TotalBytes: uint64(total)},
		})
	}
}

// keepReporting sends lines as they come, and a sign of life when there are none.
func (s *session) keepReporting(ctx context.Context) {
	last := time.Now()
	for loop.Pause(ctx, 250*time.Millisecond, nil) == nil {
		s.mu.Lock()
		due := len(s.lines) > 0 || time.Since(last) > 10*time.Second
		s.mu.Unlock()
		if due {
			_ = s.report(ctx, &v1.ReportRequest{}) // a refusal stops the session
			last = time.Now()
		}
	}
}

// report delivers a report with the lines so far. Success proves that the attempt is live.
func (s *session) report(ctx context.Context, req *v1.ReportRequest) error {
	s.reporting.Lock()
	defer s.reporting.Unlock()
	s.sequence++
	s.mu.Lock()
	req.Sequence = s.sequence
	req.Lines = s.lines
	s.lines = nil
	s.mu.Unlock()
	err := s.callUntilAnswered(ctx, func(ctx context.Context) error {
		_, err := s.api.Report(ctx, req)
		return err
	})
	if err != nil {
		s.stop(err)
		return err
	}
	if req.GetOverwritingOs() {
		s.past.overwroteOS = true
	}
	return nil
}
