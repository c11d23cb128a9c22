package sheet

import (
	"bytes"
	"cmp"
	"encoding/csv"
	"fmt"
	"maps"
	"slices"

	"github.com/xuri/excelize/v2"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// grid has a column for each field and label that some machine has.
func grid(machines []*v1.Machine) [][]string {
	columns, labels := []column{{id: true}}, map[string]string{}
	for i := range specFields.Len() {
		if field := specFields.Get(i); slices.ContainsFunc(machines, func(m *v1.Machine) bool { return m.GetSpec().ProtoReflect().Has(field) }) {
			columns = append(columns, column{field: field})
		}
	}
	for _, machine := range machines {
		maps.Copy(labels, machine.GetLabels())
	}
	for _, key := range slices.Sorted(maps.Keys(labels)) {
		columns = append(columns, column{label: key})
	}
	rows := make([][]string, len(machines)+1)
	for _, c := range columns {
		rows[0] = append(rows[0], c.heading())
		for i, machine := range machines {
			cell := protect(c.get(machine))
			if _, labelled := machine.GetLabels()[c.label]; labelled && cell == "" {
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
	const name, textFormat = "Sheet1", 49
	book, rows := excelize.NewFile(), grid(machines)
	defer book.Close()
	style, styleErr := book.NewStyle(&excelize.Style{NumFmt: textFormat})
	stream, err := book.NewStreamWriter(name)
	if err := cmp.Or(styleErr, err); err != nil {
		return nil, err
	}
	if err := stream.SetColWidth(1, len(rows[0]), 22); err != nil {
		return nil, err
	}
	for i, texts := range rows {
		cells := make([]any, len(texts))
		for j, text := range texts {
			if cells[j] = (excelize.Cell{StyleID: style, Value: text}); len(text) > excelize.TotalCellChars {
				return nil, fmt.Errorf("%s of %s is too long for a cell; export as CSV", rows[0][j], texts[0])
			}
		}
		if err := stream.SetRow(fmt.Sprint("A", i+1), cells); err != nil {
			return nil, err
		}
	}
	var out bytes.Buffer
	err = cmp.Or(stream.Flush(), book.Write(&out))
	return out.Bytes(), err
}
