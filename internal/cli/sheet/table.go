package sheet

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	textunicode "golang.org/x/text/encoding/unicode"
)

type row struct {
	number int
	cells  []string
	// err is why a line of CSV could not be split into cells.
	err error
}

// table is a grid whose header has been found.
type table struct {
	header  row
	columns []column
	rows    []row
	// known counts the columns that mean something.
	known int
	// isNumber reports whether a workbook holds a cell as a number, and not as text.
	isNumber func(row, column int) bool
}

// headerWithin is how many rows a title and notes may take up.
const headerWithin = 100

// newTable takes the row that names the most columns for the header.
func newTable(rows []row) (best table) {
	for i, candidate := range rows[:min(len(rows), headerWithin)] {
		t := table{header: candidate, rows: rows[i+1:], isNumber: func(int, int) bool { return false }}
		for _, heading := range candidate.cells {
			if t.columns = append(t.columns, columnOf(heading)); columnOf(heading) != (column{}) {
				t.known++
			}
		}
		if t.known > best.known {
			best = t
		}
	}
	return best
}

func readTable(data []byte, options Options) (table, error) {
	switch {
	case bytes.HasPrefix(data, []byte("PK\x03\x04")):
		return readWorkbook(data, options.Sheet)
	case bytes.HasPrefix(data, []byte("\xd0\xcf\x11\xe0")):
		return table{}, errors.New("this is an old .xls or an encrypted workbook; save it as xlsx or CSV")
	}
	text, err := decode(data, options.Note)
	if err != nil {
		return table{}, err
	}
	text = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(strings.TrimSuffix(text, "\x1a"))
	delimiter, most := ',', 0
	for _, candidate := range ",;\t|" {
		if known := newTable(splitRows(text, candidate, headerWithin)).known; known > most {
			delimiter, most = candidate, known
		}
	}
	return newTable(splitRows(text, delimiter, math.MaxInt)), nil
}

func decode(data []byte, note func(string)) (string, error) {
	from := textunicode.UTF8BOM
	switch start := data[:min(len(data), 2)]; {
	case string(start) == "\xff\xfe" || bytes.IndexByte(start, 0) == 1:
		from = textunicode.UTF16(textunicode.LittleEndian, textunicode.UseBOM)
	case string(start) == "\xfe\xff" || bytes.IndexByte(start, 0) == 0:
		from = textunicode.UTF16(textunicode.BigEndian, textunicode.UseBOM)
	case utf8.Valid(data):
	case bytes.ContainsFunc(data, func(r rune) bool { return r > unicode.MaxASCII && r != utf8.RuneError && (r < 0x100 || r >= 0x800) }):
		// Windows-1252 text hardly ever has such sequences by chance.
		line := bytes.Count(data[:bytes.IndexRune(data, utf8.RuneError)], []byte("\n")) + 1
		return "", fmt.Errorf("row %d is not UTF-8, and other rows are; save the file again as UTF-8", line)
	default:
		from = charmap.Windows1252
		note("it is not UTF-8, and is read as Windows-1252")
	}
	text, err := from.NewDecoder().Bytes(data)
	if err != nil || bytes.Contains(text, []byte{0}) {
		return "", errors.New("this is not text in UTF-8, UTF-16 or Windows-1252; save it as CSV in UTF-8")
	}
	return string(text), nil
}

var paddedQuote = regexp.MustCompile(`" +([,;\t|]|$)`)

// splitRows forgives a quote within a cell and padding after one. An unclosed quote stays an error, since
// it would swallow the rows after it.
func splitRows(text string, delimiter rune, limit int) (rows []row) {
	open := func(text string, lazy bool) *csv.Reader {
		reader := csv.NewReader(strings.NewReader(text))
		reader.Comma, reader.FieldsPerRecord, reader.LazyQuotes, reader.TrimLeadingSpace = delimiter, -1, lazy, delimiter != '\t'
		return reader
	}
	// A spreadsheet counts a cell's own line breaks as no row, and an empty line as one.
	for reader, number := open(text, false), 0; len(rows) < limit; {
		from := reader.InputOffset()
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			break
		}
		raw := text[from:reader.InputOffset()]
		number += 1 + len(raw) - len(strings.TrimLeft(raw, "\n"))
		if errors.Is(err, csv.ErrBareQuote) {
			cells, err = open(raw, true).Read()
		} else if err != nil {
			cells, err = open(paddedQuote.ReplaceAllString(strings.TrimRight(raw, "\n"), `"$1`), false).Read()
		}
		rows = append(rows, row{number, cells, err})
	}
	return rows
}
