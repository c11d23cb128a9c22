package sheet

import (
	"regexp"
	"slices"
	"strings"
	"unicode/utf8"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// damaged matches what a spreadsheet leaves of a value that it took for a number, or could not compute.
var damaged = regexp.MustCompile(`(?i)^(\d([.,]\d+)?E\+\d+|#{3,}|#(N/A|NAME\?|REF!|VALUE!|NUM!|NULL!|DIV/0!))$`)

// protect puts an apostrophe before text that a spreadsheet would run as a formula, or that would not be
// read back as it is.
func protect(text string) string {
	text = trim(text)
	if text == "" {
		return ""
	}
	first, _ := utf8.DecodeRuneInString(text)
	if strings.ContainsRune(`=+-@'＝＋－＠`, first) || damaged.MatchString(text) {
		return "'" + text
	}
	return text
}

// unprotect undoes that, and the ="text" with which other programs keep a number as it is.
func unprotect(cell string) string {
	if len(cell) >= len(`=""`) && strings.HasPrefix(cell, `="`) && strings.HasSuffix(cell, `"`) {
		return cell[2 : len(cell)-1]
	}
	return strings.TrimPrefix(cell, "'")
}

// readCells returns just what a row gives, or nil for a row that is empty or at fault.
func (im *importer) readCells(r row) *v1.Machine {
	repeatsHeader := slices.EqualFunc(r.cells, im.header.cells, func(x, y string) bool { return trim(x) == trim(y) })
	if repeatsHeader {
		return nil // as where two files were joined
	}
	given := &v1.Machine{Spec: &v1.MachineSpec{}, Labels: map[string]string{}}
	problemsBefore := len(im.problems)
	empty := true
	for i, cell := range r.cells {
		cell = trim(cell)
		ignored := i < len(im.columns) && im.columns[i].ignored()
		if cell == "" || ignored {
			continue
		}
		empty = false
		at := place{r.number, i}
		macsBefore := len(given.GetSpec().GetMacAddresses())
		im.readCell(at, cell, given)
		im.recordMACs(at, given.GetSpec().GetMacAddresses()[macsBefore:])
	}
	if empty || len(im.problems) > problemsBefore {
		return nil
	}
	return given
}

func (im *importer) readCell(at place, cell string, into *v1.Machine) {
	if at.column >= len(im.columns) {
		im.refuse(at, "%.40q is beyond the header; a cell with a separator in it needs quotes", cell)
		return
	}
	c := im.columns[at.column]
	allDigits := strings.Trim(cell, "0123456789") == ""
	macAsNumber := c == macColumn && allDigits && im.isNumber(at.row, at.column)
	if damaged.MatchString(cell) || macAsNumber {
		im.refuse(at, "a spreadsheet has turned this into %s, and the value may be lost; "+
			"format the column as text, and enter it again", cell)
		return
	}
	if err := c.set(into, unprotect(cell)); err != nil {
		im.refuse(at, "%v", err)
	}
}

// recordMACs notes where MACs were given, and refuses those that were given before.
func (im *importer) recordMACs(at place, addrs []string) {
	for _, addr := range addrs {
		if earlier, twice := im.macAt[addr]; twice {
			im.refuse(at, "the MAC %s is given twice, also at %s", addr, im.where(earlier))
		}
		im.macAt[addr] = at
	}
}
