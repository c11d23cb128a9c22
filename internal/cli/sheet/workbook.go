package sheet

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/xuri/excelize/v2"
)

// readWorkbook reads the one visible sheet that has a header, or the one that is named.
func readWorkbook(data []byte, wanted string) (found table, err error) {
	book, err := excelize.OpenReader(bytes.NewReader(data), excelize.Options{UnzipSizeLimit: 1 << 30, UnzipXMLSizeLimit: 1 << 30})
	if err != nil {
		return found, fmt.Errorf("this is not a whole xlsx workbook: %w", err)
	}
	defer book.Close()
	var candidates []string
	for _, name := range book.GetSheetList() {
		if visible, _ := book.GetSheetVisible(name); !strings.EqualFold(name, wanted) && (wanted != "" || !visible) {
			continue
		}
		grid, err := book.GetRows(name)
		if err != nil {
			return found, fmt.Errorf("sheet %q: %w", name, err)
		}
		var rows []row
		for i, cells := range grid {
			rows = append(rows, row{number: i + 1, cells: cells})
		}
		// A cover sheet may have a stray "Name" or "Customer".
		if t := newTable(rows); t.known > 1 || (t.known == 1 && found.known == 0) {
			if found.known == 1 {
				candidates = nil
			}
			found, candidates = t, append(candidates, name)
		}
	}
	switch {
	case len(candidates) > 1:
		return found, fmt.Errorf("the sheets %q each list machines; pick one with --sheet", candidates)
	case len(candidates) == 0 && wanted != "":
		return found, fmt.Errorf("no sheet %q lists machines; the workbook has %q", wanted, book.GetSheetList())
	}
	found.isNumber = func(row, column int) bool {
		cell, _ := excelize.CoordinatesToCellName(column+1, row)
		kind, _ := book.GetCellType(candidates[0], cell)
		return kind == excelize.CellTypeUnset || kind == excelize.CellTypeNumber
	}
	return found, nil
}
