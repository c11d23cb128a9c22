package edge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// streamSilence is how long a stream may go without even a heartbeat.
const streamSilence = 12 * time.Second

// restore serves what an earlier run of this edge left on disk.
func (e *edge) restore(disk *diskCopy) {
	t, err := disk.load()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		e.log.Warn("the copy on disk will be rebuilt", "error", err)
	}
	if t != nil {
		position, machines := t.state()
		e.table.Store(t)
		e.metrics.machines.Set(float64(machines))
		e.log.Info("serving the copy on disk", "revision", position.GetRevision(), "machines", machines)
	}

	// A missing or bad identity is no fault: the first round of replication gets another.
	text, err := os.ReadFile(e.identityPath())
	if err != nil {
		return
	}
	id, err := parseIdentity(text)
	if err != nil {
		return
	}
	e.identity.Store(id)
}

// replicate follows the boot tables until ctx ends. Each round polls once and then follows a stream, so
// an edge whose streams are broken or buffered by a proxy still keeps up.
func (e *edge) replicate(ctx context.Context, disk *diskCopy) {
	rounds := loop.Loop{Name: "replication", Every: 250 * time.Millisecond}
	rounds.Run(ctx, e.log, func(ctx context.Context) error {
		// A day at most, so that the certificate is renewed.
		round, cancel := context.WithTimeout(ctx, 24*time.Hour)
		defer cancel()
		err := e.replicateRound(round, disk)
		if err == nil || round.Err() != nil {
			return nil
		}
		e.metrics.syncErrors.Inc()
		e.reporter.setError(err)
		return err
	})
}

func (e *edge) replicateRound(ctx context.Context, disk *diskCopy) error {
	if err := e.renewIdentity(ctx, disk); err != nil {
		return err
	}
	if err := e.pull(ctx, disk, false); err != nil {
		return err
	}
	return e.pull(ctx, disk, true)
}

// pull applies the changes since the edge's position, and with follow goes on to apply later ones.
func (e *edge) pull(ctx context.Context, disk *diskCopy, follow bool) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(streamSilence, func() {
		cancel(fmt.Errorf("the apiserver sent nothing for %s", streamSilence))
	})
	defer watchdog.Stop()

	tables := assembler{table: e.table.Load()}
	position, _ := tables.table.state()
	stream, err := e.api.Replicate(ctx, &v1.ReplicateRequest{Position: position, Follow: follow})
	if err != nil {
		return streamError(ctx, err)
	}

	// These are of the batch that is arriving.
	var began time.Time
	var rows int
	for {
		changes, err := stream.Recv()
		if err != nil {
			return streamError(ctx, err)
		}
		watchdog.Stop()
		if rows == 0 {
			began = time.Now()
		}
		rows += countRows(changes)
		batch, full, err := tables.add(changes)
		if err != nil {
			return streamError(ctx, err)
		}
		if changes.GetPosition() != nil {
			if full {
				disk.forget()
				e.metrics.fullSyncs.Inc()
			} else if proto.Equal(position, changes.GetPosition()) {
				batch = nil
				e.metrics.notModified.Inc()
			}
			e.commit(tables.table, disk, batch, follow)
			e.metrics.changes.Add(float64(rows))
			e.metrics.syncSeconds.Observe(time.Since(began).Seconds())
			position = changes.GetPosition()
			rows = 0
		}
		watchdog.Reset(streamSilence)
	}
}

// streamError is nil for a stream that ended well. For one that was cancelled, it says why.
func streamError(ctx context.Context, err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	if cause := context.Cause(ctx); cause != nil {
		return cause
	}
	return err
}

func countRows(changes *v1.BootChanges) int {
	written := len(changes.GetEntries()) + len(changes.GetProfiles())
	removed := len(changes.GetRemovedMachineIds()) + len(changes.GetRemovedProfileIds())
	return written + removed
}

// commit serves a table, saves it, and only then acknowledges it: a restart must not take back what a
// step was told. A full or broken disk does not stop the edge, and is reported.
func (e *edge) commit(t *table, disk *diskCopy, batch []*v1.BootChanges, streamed bool) {
	e.table.Store(t)
	err := disk.save(t, batch)
	if err != nil {
		err = fmt.Errorf("save the copy on disk: %w", err)
		e.metrics.syncErrors.Inc()
	}
	position, machines := t.state()
	e.metrics.machines.Set(float64(machines))
	e.metrics.lastSync.SetToCurrentTime()
	// A poll that works does not clear the error of a stream that does not.
	if err != nil || streamed {
		e.reporter.setError(err)
	}
	e.reporter.acknowledge(position, machines)
}
