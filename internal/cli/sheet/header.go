package sheet

import (
	"errors"
	"fmt"
	"slices"
)

// readHeader settles what the columns mean, and which of them names a machine.
func (im *importer) readHeader() error {
	im.dropAliasesOfID()
	im.checkHeadings()
	for _, c := range []column{{id: true}, fieldColumn("hostname"), fieldColumn("serial")} {
		im.idColumn = slices.Index(im.columns, c)
		if im.idColumn < 0 {
			continue
		}
		if !c.id {
			im.Note("there is no machine_id column, so new machines are named by " + c.heading())
		}
		return errors.Join(im.problems...)
	}
	return errors.New("no row is a header with the column machine_id, hostname or serial")
}

// dropAliasesOfID lets the field's own name outrank an alias, as "machine_id" does "Name".
func (im *importer) dropAliasesOfID() {
	isOwnName := func(heading string) bool { return lettersAndDigits(heading) == "machineid" }
	if !slices.ContainsFunc(im.header.cells, isOwnName) {
		return
	}
	for i, c := range im.columns {
		if c.id && !isOwnName(im.header.cells[i]) {
			im.columns[i] = column{}
		}
	}
}

// checkHeadings notes the columns that are left out, and refuses two that mean the same, unless they hold MACs.
func (im *importer) checkHeadings() {
	var ignored []string
	for i, c := range im.columns {
		if c.ignored() {
			if heading := im.heading(i); heading != "" {
				ignored = append(ignored, heading)
			}
			continue
		}
		first := slices.Index(im.columns, c)
		if first < i && c != macColumn {
			im.refuse(place{im.header.number, i}, "this and %q both mean %s; rename or remove one", im.heading(first), c.heading())
		}
	}
	if len(ignored) > 0 {
		im.Note(fmt.Sprintf("the columns %q are left out; label.KEY would keep one", ignored))
	}
}
