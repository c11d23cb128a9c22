package edge

import (
	"cmp"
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
	if text, err := os.ReadFile(e.identityPath()); err == nil {
		if id, err := parseIdentity(text); err == nil {
			e.identity.Store(id)
		}
	}
}

// replicate follows the boot tables until ctx ends. Each round polls once and then follows a stream, so
// an edge whose streams are broken or buffered by a proxy still keeps up.
func (e *edge) replicate(ctx context.Context, disk *diskCopy) {
	loop.Loop{Name: "replication", Every: 250 * time.Millisecond}.Run(ctx, e.log, func(ctx context.Context) error {
		// A day at most, so that the certificate is renewed.
		round, cancel := context.WithTimeout(ctx, 24*time.Hour)
		defer cancel()
		err := e.renewIdentity(round, disk)
		for _, follow := range []bool{false, true} {
			if err == nil {
				err = e.pull(round, disk, follow)
			}
		}
		if err == nil || round.Err() != nil {
			return nil
		}
		e.metrics.syncErrors.Inc()
		e.reporter.setError(err)
		return err
	})
}

func (e *edge) pull(ctx context.Context, disk *diskCopy, follow bool) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watchdog := time.AfterFunc(streamSilence, func() { cancel(fmt.Errorf("the apiserver sent nothing for %s", streamSilence)) })
	defer watchdog.Stop()

	tables := assembler{table: e.table.Load()}
	position, _ := tables.table.state()
	stream, err := e.api.Replicate(ctx, &v1.ReplicateRequest{Position: position, Follow: follow})
	var began time.Time
	for rows := 0; err == nil; {
		var changes *v1.BootChanges
		if changes, err = stream.Recv(); err != nil {
			break
		}
		watchdog.Stop()
		if rows == 0 {
			began = time.Now()
		}
		rows += len(changes.GetEntries()) + len(changes.GetProfiles()) + len(changes.GetRemovedMachineIds()) + len(changes.GetRemovedProfileIds())
		var batch []*v1.BootChanges
		var full bool
		if batch, full, err = tables.add(changes); err == nil && changes.GetPosition() != nil {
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
			position, rows = changes.GetPosition(), 0
		}
		watchdog.Reset(streamSilence)
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return cmp.Or(context.Cause(ctx), err)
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
