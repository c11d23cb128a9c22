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

	"golang.org/x/text/encoding"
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
	// recognized counts the columns that mean something.
	recognized int
	// isNumber reports whether a workbook holds a cell as a number, and not as text.
	isNumber func(row, column int) bool
}

// heading returns the header's text over a column, which may be beyond it.
func (t table) heading(column int) string {
	if column >= len(t.header.cells) {
		return ""
	}
	return trim(t.header.cells[column])
}

// headerWithin is how many rows a title and notes may take up.
const headerWithin = 100

// newTable takes the row that names the most columns for the header.
func newTable(rows []row) (best table) {
	for i, candidate := range rows[:min(len(rows), headerWithin)] {
		t := table{header: candidate, rows: rows[i+1:], isNumber: func(int, int) bool { return false }}
		for _, heading := range candidate.cells {
			c := columnOf(heading)
			t.columns = append(t.columns, c)
			if !c.ignored() {
				t.recognized++
			}
		}
		if t.recognized > best.recognized {
			best = t
		}
	}
	return best
}

// How the files of workbooks begin.
const (
	zipMagic = "PK\x03\x04"
	oleMagic = "\xd0\xcf\x11\xe0"
)

func readTable(data []byte, options Options) (table, error) {
	switch {
	case bytes.HasPrefix(data, []byte(zipMagic)):
		return readWorkbook(data, options.Sheet)
	case bytes.HasPrefix(data, []byte(oleMagic)):
		return table{}, errors.New("this is an old .xls or an encrypted workbook; save it as xlsx or CSV")
	}
	text, err := decode(data, options.Note)
	if err != nil {
		return table{}, err
	}
	text = strings.TrimSuffix(text, "\x1a") // the end of a file, to DOS
	text = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)
	rows := splitRows(text, guessDelimiter(text), math.MaxInt)
	return newTable(rows), nil
}

// guessDelimiter takes the one that gives the best header.
func guessDelimiter(text string) rune {
	best := ','
	most := 0
	for _, candidate := range ",;\t|" {
		t := newTable(splitRows(text, candidate, headerWithin))
		if t.recognized > most {
			best = candidate
			most = t.recognized
		}
	}
	return best
}

func decode(data []byte, note func(string)) (string, error) {
	from, err := guessEncoding(data, note)
	if err != nil {
		return "", err
	}
	text, err := from.NewDecoder().Bytes(data)
	if err != nil || bytes.Contains(text, []byte{0}) {
		return "", errors.New("this is not text in UTF-8, UTF-16 or Windows-1252; save it as CSV in UTF-8")
	}
	return string(text), nil
}

func guessEncoding(data []byte, note func(string)) (encoding.Encoding, error) {
	// UTF-16 starts with a byte-order mark, or else with an ASCII character, of which one byte is zero.
	start := data[:min(len(data), 2)]
	zeroAt := bytes.IndexByte(start, 0)
	switch {
	case string(start) == "\xff\xfe" || zeroAt == 1:
		return textunicode.UTF16(textunicode.LittleEndian, textunicode.UseBOM), nil
	case string(start) == "\xfe\xff" || zeroAt == 0:
		return textunicode.UTF16(textunicode.BigEndian, textunicode.UseBOM), nil
	case utf8.Valid(data):
		return textunicode.UTF8BOM, nil
	case bytes.ContainsFunc(data, betraysUTF8):
		firstInvalid := bytes.IndexRune(data, utf8.RuneError)
		line := bytes.Count(data[:firstInvalid], []byte("\n")) + 1
		return nil, fmt.Errorf("row %d is not UTF-8, and other rows are; save the file again as UTF-8", line)
	}
	note("it is not UTF-8, and is read as Windows-1252")
	return charmap.Windows1252, nil
}

// betraysUTF8 reports whether a character has a sequence that Windows-1252 text hardly ever has by chance.
func betraysUTF8(r rune) bool {
	if r <= unicode.MaxASCII || r == utf8.RuneError {
		return false
	}
	return r < 0x100 || r >= 0x800
}

var paddedQuote = regexp.MustCompile(`" +([,;\t|]|$)`)

// splitRows forgives a quote within a cell and padding after one. An unclosed quote stays an error, since
// it would swallow the rows after it.
func splitRows(text string, delimiter rune, limit int) []row {
	reader := newCSVReader(text, delimiter)
	var rows []row
	number := 0
	for len(rows) < limit {
		from := reader.InputOffset()
		cells, err := reader.Read()
		if errors.Is(err, io.EOF) {
			break
		}
		raw := text[from:reader.InputOffset()]
		// A spreadsheet counts a cell's own line breaks as no row, and an empty line as one.
		emptyLines := len(raw) - len(strings.TrimLeft(raw, "\n"))
		number += emptyLines + 1
		switch {
		case errors.Is(err, csv.ErrBareQuote):
			lenient := newCSVReader(raw, delimiter)
			lenient.LazyQuotes = true
			cells, err = lenient.Read()
		case err != nil:
			unpadded := paddedQuote.ReplaceAllString(strings.TrimRight(raw, "\n"), `"$1`)
			cells, err = newCSVReader(unpadded, delimiter).Read()
		}
		rows = append(rows, row{number, cells, err})
	}
	return rows
}

func newCSVReader(text string, delimiter rune) *csv.Reader {
	reader := csv.NewReader(strings.NewReader(text))
	reader.Comma = delimiter
	reader.FieldsPerRecord = -1
	reader.TrimLeadingSpace = delimiter != '\t'
	return reader
}
