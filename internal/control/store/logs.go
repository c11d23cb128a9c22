package store

import (
	"context"
	"fmt"
	"strconv"

	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/unsent"
	"github.com/metalrun/metalrun/internal/fault"
)

// MaxLogBytes caps what one run's log keeps of the output of commands and the installer.
const MaxLogBytes = 16 << 20

// The sources of log chunks.
const (
	SourceMetalrun  = "metalrun"
	SourceInstaller = "installer"
	SourceCommand   = "command"
)

// appendLogs stores chunks. metalrun's own lines are kept past the cap, since they say why a run failed.
func (r *lockedRun) appendLogs(chunks []*v1.LogChunk) {
	for _, chunk := range chunks {
		data := chunk.GetData()
		if chunk.GetSource() == SourceMetalrun {
			r.appendLog(chunk, data)
			continue
		}
		room := MaxLogBytes - r.row.LogBytes
		r.row.LogBytes += int64(len(data))
		if room > 0 {
			r.appendLog(chunk, data[:min(room, int64(len(data)))])
		}
		justPassedCap := room >= 0 && r.row.LogBytes > MaxLogBytes
		if justPassedCap {
			notice := fmt.Appendf(nil, "\n[metalrun: log truncated here at its limit of %d MiB; further output is dropped]\n",
				MaxLogBytes>>20)
			r.appendLog(&v1.LogChunk{Stream: "stderr", Source: SourceMetalrun}, notice)
		}
	}
}

// appendLog stores one chunk, with data in place of its own.
func (r *lockedRun) appendLog(chunk *v1.LogChunk, data []byte) {
	r.row.LogSeq++
	r.logged = true
	record := r.encode(&v1.LogChunk{
		Ts:       timestamppb.New(r.now),
		Step:     r.run.GetCurrentStep(),
		Stream:   chunk.GetStream(),
		Source:   chunk.GetSource(),
		Progress: chunk.GetProgress(),
		Data:     data,
	})
	add(&r.rows.logRunIDs, r.run.GetRunId())
	add(&r.rows.logSeqs, r.row.LogSeq)
	add(&r.rows.logs, record)
	r.bytes += int64(len(record))
}

// Logs returns the next chunks of a run's log. Chunks count from 1, with no gaps. done means that
// there are no more after these, and never will be.
func (s *Store) Logs(ctx context.Context, runID string, after int64) (chunks []*v1.LogChunk, done bool, err error) {
	state, err := s.q.LogState(ctx, runID)
	if err != nil {
		return nil, false, orNotFound(err, "run", runID)
	}
	if !Sees(ctx, state.CustomerID) {
		return nil, false, notFound("run", runID)
	}
	if after > state.LastSeq {
		return nil, false, fault.OutOfRange.Errorf("the cursor is beyond the end of the log of run %s", runID)
	}
	if after == state.LastSeq {
		return nil, state.Ended, nil
	}
	rows, err := s.q.ReadLogs(ctx, db.ReadLogsParams{RunID: runID, AfterSeq: after, Batch: batchEvents, MaxBytes: batchBytes})
	if err != nil {
		return nil, false, err
	}
	for _, row := range rows {
		chunk, err := decode[*v1.LogChunk](row.Record)
		if err != nil {
			return nil, false, err
		}
		unsent.Note(ctx, len(row.Record))
		chunk.RunId = runID
		chunk.Cursor = strconv.FormatInt(row.Seq, 10)
		chunks = append(chunks, chunk)
	}
	reachedEnd := after+int64(len(chunks)) == state.LastSeq
	return chunks, state.Ended && reachedEnd, nil
}
