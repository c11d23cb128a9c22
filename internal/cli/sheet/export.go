package sheet

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"maps"
	"slices"

	"github.com/xuri/excelize/v2"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// columnsInUse has a column for each field and label that some machine has.
func columnsInUse(machines []*v1.Machine) []column {
	columns := []column{{id: true}}
	for i := range specFields.Len() {
		field := specFields.Get(i)
		hasField := func(m *v1.Machine) bool { return m.GetSpec().ProtoReflect().Has(field) }
		if slices.ContainsFunc(machines, hasField) {
			columns = append(columns, column{field: field})
		}
	}
	labels := map[string]string{}
	for _, machine := range machines {
		maps.Copy(labels, machine.GetLabels())
	}
	for _, key := range slices.Sorted(maps.Keys(labels)) {
		columns = append(columns, column{label: key})
	}
	return columns
}

// grid has a header, and a row for each machine.
func grid(machines []*v1.Machine) [][]string {
	rows := make([][]string, len(machines)+1)
	for _, c := range columnsInUse(machines) {
		rows[0] = append(rows[0], c.heading())
		for i, machine := range machines {
			cell := protect(c.get(machine))
			_, labelled := machine.GetLabels()[c.label]
			if labelled && cell == "" {
				cell = "'" // an empty cell would mean no label
			}
			rows[i+1] = append(rows[i+1], cell)
		}
	}
	return rows
}

// CSV writes machines in UTF-8.
func CSV(machines []*v1.Machine) ([]byte, error) {
	var out bytes.Buffer
	err := csv.NewWriter(&out).WriteAll(grid(machines))
	return out.Bytes(), err
}

// XLSX writes machines as a workbook whose cells are all text.
func XLSX(machines []*v1.Machine) ([]byte, error) {
	const (
		sheetName   = "Sheet1"
		textFormat  = 49
		columnWidth = 22
	)
	rows := grid(machines)
	book := excelize.NewFile()
	defer book.Close()
	style, err := book.NewStyle(&excelize.Style{NumFmt: textFormat})
	if err != nil {
		return nil, err
	}
	stream, err := book.NewStreamWriter(sheetName)
	if err != nil {
		return nil, err
	}
	if err := stream.SetColWidth(1, len(rows[0]), columnWidth); err != nil {
		return nil, err
	}
	for i, texts := range rows {
		cells := make([]any, len(texts))
		for j, text := range texts {
			if len(text) > excelize.TotalCellChars {
				return nil, fmt.Errorf("%s of %s is too long for a cell; export as CSV", rows[0][j], texts[0])
			}
			cells[j] = excelize.Cell{StyleID: style, Value: text}
		}
		if err := stream.SetRow(fmt.Sprint("A", i+1), cells); err != nil {
			return nil, err
		}
	}
	if err := stream.Flush(); err != nil {
		return nil, err
	}
	var out bytes.Buffer
	if err := book.Write(&out); err != nil {
		return nil, err
	}
	return out.Bytes(), nil
}
