package edge

import (
	"errors"
	"slices"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// assembler turns a stream of messages into tables. A full batch builds a new table as it arrives, and
// so is never held in memory twice.
type assembler struct {
	table    *table
	building *table
	pending  []*v1.BootChanges
}

// add takes a message. At the end of a batch it returns the batch's messages, or full for a new table.
func (a *assembler) add(changes *v1.BootChanges) (batch []*v1.BootChanges, full bool, err error) {
	if changes.GetFull() {
		a.building = newTable()
		a.pending = nil
	}
	endsBatch := changes.GetPosition() != nil

	if a.building != nil {
		a.building.apply(changes)
		if !endsBatch {
			return nil, false, nil
		}
		a.table = a.building
		a.building = nil
		return nil, true, nil
	}

	if a.table == nil {
		return nil, false, errors.New("changes came before a full copy")
	}
	if !endsBatch {
		a.pending = append(a.pending, changes)
		return nil, false, nil
	}
	batch = slices.Concat(a.pending, []*v1.BootChanges{changes})
	a.pending = nil
	a.table.apply(batch...)
	return batch, false, nil
}
