package executor

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/providers"
)

const (
	// Output is written after flushDelay, or at once when flushBytes have gathered.
	flushDelay = 50 * time.Millisecond
	flushBytes = 512 << 10
	chunkBytes = 64 << 10
)

// job is one attempt at a step. It gathers the attempt's output and checkpoints, and commits them
// together, so that after a takeover the stored offsets match the stored output.
type job struct {
	*worker
	work *store.Work
	id   string

	// writing keeps the claim's writes apart. It is taken before mu.
	writing sync.Mutex

	mu          sync.Mutex
	checkpoints map[string]string
	logs        []*v1.LogChunk
	logBytes    int
	logFull     bool
	timer       *time.Timer
	closed      bool

	installerFinished bool
}

func newJob(w *worker, work *store.Work) *job {
	index := lifecycle.NextStep(work.Run)
	retries := work.Run.GetSteps()[index].GetRetryCount()
	return &job{
		worker:      w,
		work:        work,
		id:          fmt.Sprintf("%s-%d-%d", work.Run.GetRunId(), index, retries),
		checkpoints: work.Checkpoints,
		logFull:     work.LogFull,
	}
}

func (j *job) ID() string   { return j.id }
func (j *job) Step() string { return j.work.Run.GetCurrentStep() }

func (j *job) Logf(format string, args ...any) { j.logLine("stdout", fmt.Sprintf(format, args...)) }

func (j *job) logLine(stream, line string) {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.gather(store.SourceMetalrun, stream, []byte(lifecycle.Printable(line)+"\n"))
}

func (j *job) Recall(name string) (string, bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	value, ok := j.checkpoints[name]
	return value, ok
}

func (j *job) Record(ctx context.Context, name, value string) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	j.mu.Lock()
	j.checkpoints[name] = strings.ToValidUTF8(strings.ReplaceAll(value, "\x00", ""), "")
	j.mu.Unlock()
	if err := j.flush(); err != nil {
		return err
	}
	return context.Cause(ctx)
}

func (j *job) OverwritingOS(context.Context) error {
	return j.write(func(notes store.Notes) (*store.Work, error) {
		return j.Site.Store.LoseOS(j.lease.ctx, j.claim, notes)
	})
}

func (j *job) KeepNode(_ context.Context, kept *v1.KeptNode) error {
	return j.write(func(notes store.Notes) (*store.Work, error) {
		return j.Site.Store.KeepNode(j.lease.ctx, j.claim, notes, kept)
	})
}

func (j *job) Output(stream string) providers.Output {
	out := &output{job: j, stream: stream}
	kept, _ := j.Recall(out.checkpoint())
	out.offset, _ = strconv.ParseInt(kept, 10, 64)
	return providers.Output{Writer: out, Skip: out.offset}
}

// output is one stream of a command. Writing to it waits when the database cannot keep up.
type output struct {
	*job
	stream string
	offset int64
}

func (o *output) checkpoint() string { return o.stream + "-offset" }

func (o *output) Write(data []byte) (int, error) {
	o.mu.Lock()
	o.offset += int64(len(data))
	o.checkpoints[o.checkpoint()] = strconv.FormatInt(o.offset, 10)
	if !o.logFull {
		o.gather(store.SourceCommand, o.stream, data)
	}
	full := o.logBytes >= flushBytes
	o.mu.Unlock()
	if !full {
		return len(data), nil
	}
	err := o.flush()
	return len(data), err
}

// gather is called with mu held.
func (j *job) gather(source, stream string, data []byte) {
	if j.closed {
		return
	}
	for piece := range slices.Chunk(data, chunkBytes) {
		if last := j.chunkWithRoom(source, stream, len(piece)); last != nil {
			last.Data = append(last.Data, piece...)
		} else {
			j.logs = append(j.logs, &v1.LogChunk{Source: source, Stream: stream, Data: slices.Clone(piece)})
		}
	}
	j.logBytes += len(data)
	if j.timer == nil {
		j.timer = time.AfterFunc(flushDelay, func() { _ = j.flush() }) // a failure interrupts the step
	}
}

// chunkWithRoom returns the last chunk if more of a command's output can be added to it, and otherwise nil.
func (j *job) chunkWithRoom(source, stream string, size int) *v1.LogChunk {
	if source != store.SourceCommand || len(j.logs) == 0 {
		return nil
	}
	last := j.logs[len(j.logs)-1]
	if last.GetSource() != source || last.GetStream() != stream || len(last.GetData())+size > chunkBytes {
		return nil
	}
	return last
}

func (j *job) flush() error {
	return j.write(func(notes store.Notes) (*store.Work, error) {
		return j.Site.Store.SaveNotes(j.lease.ctx, j.claim, notes)
	})
}

// write commits what has gathered. If that fails, the attempt must not go on.
func (j *job) write(commit func(store.Notes) (*store.Work, error)) error {
	j.writing.Lock()
	defer j.writing.Unlock()
	notes, open := j.takeNotes(false)
	if !open {
		return errors.New("the attempt is over")
	}
	work, err := commit(notes)
	// Whatever came of the commit, a lease that has run out meanwhile is given up now.
	leaseErr := j.lease.check()
	if err != nil {
		j.interrupt(err)
		return err
	}
	if leaseErr != nil {
		j.interrupt(leaseErr)
		return leaseErr
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.logFull = work.LogFull
	return nil
}

// close ends the job's own writes, and returns what is left for the write that ends the attempt.
func (j *job) close() store.Notes {
	j.writing.Lock()
	defer j.writing.Unlock()
	notes, _ := j.takeNotes(true)
	return notes
}

// takeNotes returns what has gathered, and starts afresh.
func (j *job) takeNotes(closing bool) (notes store.Notes, wasOpen bool) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.timer != nil {
		j.timer.Stop()
	}
	notes = store.Notes{Logs: j.logs, Checkpoints: maps.Clone(j.checkpoints)}
	j.logs = nil
	j.logBytes = 0
	j.timer = nil

	wasOpen = !j.closed
	if closing {
		j.closed = true
	}
	return notes, wasOpen
}
