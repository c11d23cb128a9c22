package store

import (
	"context"

	"github.com/metalrun/metalrun/gen/db"
)

// rows holds a transaction's writes to the busiest tables, column by column, until the commit sends each
// table's as one statement. Postgres spends far more on a statement than on one more row. A transaction
// does not see these writes, and must write each row once.
type rows struct {
	newMachines  db.InsertMachinesParams
	machines     db.UpdateMachinesParams
	macs, owners []string
	probes       []string
	// oldIdentities has the machines whose identities are deleted first.
	oldIdentities []string
	identities    db.InsertIdentitiesParams
	entryIDs      []string
	entries       [][]byte

	newRuns   db.InsertRunsParams
	runs      db.UpdateRunsParams
	logRunIDs []string
	logSeqs   []int64
	logs      [][]byte
	enqueued  db.EnqueueParams
	queued    db.UpdateQueuedParams
	dequeued  []string
	claims    claims

	events db.InsertEventsParams
}

// claims are those that must be good.
type claims struct {
	runIDs []string
	epochs []int64
}

func (c *claims) add(claim *Claim) {
	if claim != nil {
		add(&c.runIDs, claim.RunID)
		add(&c.epochs, claim.Epoch)
	}
}

func add[T any](column *[]T, value T) { *column = append(*column, value) }

// write goes in the order of the foreign keys, and checks the fence as late as it can.
func (r *rows) write(ctx context.Context, q *db.Queries) error {
	statements := []struct {
		rowCount int
		exec     func() error
	}{
		{len(r.newMachines.MachineIds), func() error { return q.InsertMachines(ctx, r.newMachines) }},
		{len(r.machines.MachineIds), func() error { return q.UpdateMachines(ctx, r.machines) }},
		{len(r.macs), func() error { return q.TakeMacs(ctx, r.macs, r.owners) }},
		{len(r.oldIdentities), func() error { return q.DeleteIdentities(ctx, r.oldIdentities) }},
		{len(r.identities.MachineIds), func() error { return q.InsertIdentities(ctx, r.identities) }},
		{len(r.probes), func() error { return q.ProbeSoon(ctx, r.probes) }},
		{len(r.entryIDs), func() error { return q.PutBootEntries(ctx, r.entryIDs, r.entries) }},
		{len(r.newRuns.RunIds), func() error { return q.InsertRuns(ctx, r.newRuns) }},
		{len(r.runs.RunIds), func() error { return q.UpdateRuns(ctx, r.runs) }},
		{len(r.logRunIDs), func() error { return q.InsertLogs(ctx, r.logRunIDs, r.logSeqs, r.logs) }},
		{len(r.enqueued.RunIds), func() error { return q.Enqueue(ctx, r.enqueued) }},
		{len(r.queued.RunIds), func() error { return q.UpdateQueued(ctx, r.queued) }},
		{len(r.events.Types), func() error { return q.InsertEvents(ctx, r.events) }},
		{len(r.claims.runIDs), func() error { return q.RequireClaims(ctx, r.claims.runIDs, r.claims.epochs) }},
		{len(r.dequeued), func() error { return q.Dequeue(ctx, r.dequeued) }},
	}
	for _, statement := range statements {
		if statement.rowCount == 0 {
			continue
		}
		if err := statement.exec(); err != nil {
			return err
		}
	}
	return nil
}
