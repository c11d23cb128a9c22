package sheet

import (
	"bytes"
	"fmt"
	"strings"

	"github.com/xuri/excelize/v2"
)

// readWorkbook reads the one visible sheet that has a header, or the one that is named.
func readWorkbook(data []byte, wanted string) (table, error) {
	limits := excelize.Options{UnzipSizeLimit: 1 << 30, UnzipXMLSizeLimit: 1 << 30}
	book, err := excelize.OpenReader(bytes.NewReader(data), limits)
	if err != nil {
		return table{}, fmt.Errorf("this is not a whole xlsx workbook: %w", err)
	}
	defer book.Close()

	var found table
	var candidates []string
	for _, name := range book.GetSheetList() {
		if !isEligible(book, name, wanted) {
			continue
		}
		t, err := readSheet(book, name)
		if err != nil {
			return table{}, err
		}
		// A cover sheet may have a stray "Name" or "Customer". So one column counts only while there is nothing else.
		if t.recognized == 0 || (t.recognized == 1 && found.recognized > 0) {
			continue
		}
		if found.recognized == 1 {
			candidates = nil
		}
		found = t
		candidates = append(candidates, name)
	}
	switch {
	case len(candidates) > 1:
		return table{}, fmt.Errorf("the sheets %q each list machines; pick one with --sheet", candidates)
	case len(candidates) == 0 && wanted != "":
		return table{}, fmt.Errorf("no sheet %q lists machines; the workbook has %q", wanted, book.GetSheetList())
	}
	found.isNumber = func(row, column int) bool {
		cell, _ := excelize.CoordinatesToCellName(column+1, row)
		kind, _ := book.GetCellType(candidates[0], cell)
		return kind == excelize.CellTypeUnset || kind == excelize.CellTypeNumber
	}
	return found, nil
}

// isEligible reports whether a sheet is the wanted one, or if none is wanted, whether it is visible.
func isEligible(book *excelize.File, name, wanted string) bool {
	if strings.EqualFold(name, wanted) {
		return true
	}
	visible, _ := book.GetSheetVisible(name)
	return wanted == "" && visible
}

func readSheet(book *excelize.File, name string) (table, error) {
	grid, err := book.GetRows(name)
	if err != nil {
		return table{}, fmt.Errorf("sheet %q: %w", name, err)
	}
	var rows []row
	for i, cells := range grid {
		rows = append(rows, row{number: i + 1, cells: cells})
	}
	return newTable(rows), nil
}
