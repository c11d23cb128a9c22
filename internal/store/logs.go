package store

import (
	"context"
	"fmt"
	"strconv"

	"google.golang.org/protobuf/types/known/timestamppb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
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
func (r *lockedRun) appendLogs(ctx context.Context, chunks []*v1.LogChunk) {
	var records [][]byte
	add := func(chunk *v1.LogChunk, data []byte) {
		records = append(records, r.encode(&v1.LogChunk{
			Ts: timestamppb.New(r.now), Step: r.run.GetCurrentStep(),
			Stream: chunk.GetStream(), Source: chunk.GetSource(), Progress: chunk.GetProgress(), Data: data,
		}))
	}
	for _, chunk := range chunks {
		data, room := chunk.GetData(), MaxLogBytes-r.queued.LogBytes
		if chunk.GetSource() == SourceMetalrun {
			add(chunk, data)
			continue
		}
		r.queued.LogBytes += int64(len(data))
		if room > 0 {
			add(chunk, data[:min(room, int64(len(data)))])
		}
		if room >= 0 && r.queued.LogBytes > MaxLogBytes {
			add(&v1.LogChunk{Stream: "stderr", Source: SourceMetalrun},
				fmt.Appendf(nil, "\n[metalrun: log truncated here at its limit of %d MiB; further output is dropped]\n", MaxLogBytes>>20))
		}
	}
	if len(records) > 0 {
		r.hold(r.InsertLogs(ctx, r.run.GetRunId(), r.queued.LogSeq, records))
		r.queued.LogSeq += int64(len(records))
		r.logged = true
	}
}

// Logs returns the next chunks of a run's log. Chunks count from 1, with no gaps. done means that
// there are no more after these, and never will be.
func (s *Store) Logs(ctx context.Context, runID string, after int64) (chunks []*v1.LogChunk, done bool, err error) {
	state, err := s.q.LogState(ctx, runID)
	if err != nil {
		return nil, false, orNotFound(err, "run", runID)
	}
	if !Sees(ctx, state.CustomerID) {
		return nil, false, hidden("run", runID)
	}
	if after > state.LastSeq {
		return nil, false, fault.OutOfRange.Errorf("the cursor is beyond the end of the log of run %s", runID)
	}
	if after == state.LastSeq {
		return nil, state.Ended, nil
	}
	rows, err := s.q.ReadLogs(ctx, runID, after, 64)
	if err != nil {
		return nil, false, err
	}
	for _, row := range rows {
		chunk, err := decode[*v1.LogChunk](row.Record)
		if err != nil {
			return nil, false, err
		}
		chunk.RunId, chunk.Cursor = runID, strconv.FormatInt(row.Seq, 10)
		chunks = append(chunks, chunk)
	}
	return chunks, state.Ended && after+int64(len(chunks)) == state.LastSeq, nil
}
