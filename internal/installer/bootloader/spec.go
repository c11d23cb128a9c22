package bootloader

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"
)

// specEntry is an entry by the Boot Loader Specification.
type specEntry struct {
	File
	// id is its file's name, without the ending.
	id    string
	lines map[string][]string
}

// value joins the lines with a key.
func (e *specEntry) value(key string) string { return strings.Join(e.lines[key], " ") }

// parseLines reads lines of a key and a value.
func parseLines(text []byte) map[string][]string {
	lines := map[string][]string{}
	for line := range strings.Lines(string(text)) {
		line = strings.TrimSpace(line)
		if end := strings.IndexAny(line, " \t"); end > 0 && line[0] != '#' {
			lines[line[:end]] = append(lines[line[:end]], strings.TrimSpace(line[end:]))
		}
	}
	return lines
}

// filesIn lists a folder's files with an ending. The folder need not exist.
func filesIn(dir File, ending string) ([]File, error) {
	listed, err := fs.ReadDir(dir.FS, dir.name())
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	var files []File
	for _, file := range listed {
		if strings.EqualFold(path.Ext(file.Name()), ending) && !strings.HasPrefix(file.Name(), ".") {
			files = append(files, File{FS: dir.FS, Path: path.Join(dir.Path, file.Name())})
		}
	}
	return files, nil
}

func newSpecEntry(file File, lines map[string][]string) *specEntry {
	return &specEntry{File: file, id: strings.TrimSuffix(path.Base(file.Path), path.Ext(file.Path)), lines: lines}
}

func readSpecEntries(dir File) ([]*specEntry, error) {
	files, err := filesIn(dir, ".conf")
	if err != nil {
		return nil, err
	}
	var entries []*specEntry
	for _, file := range files {
		text, err := file.read()
		if err != nil {
			return nil, err
		}
		entries = append(entries, newSpecEntry(file, parseLines(text)))
	}
	return entries, nil
}

// sortNewestFirst goes by the entries' names. Boot loaders differ on whether other keys count, so it is an error if those
// would give another order.
func sortNewestFirst(entries []*specEntry) error {
	slices.SortFunc(entries, func(a, b *specEntry) int { return compareVersions(b.id, a.id) })
	for i := 1; i < len(entries); i++ {
		newer, older := entries[i-1], entries[i]
		sameKind := newer.value("sort-key") == older.value("sort-key") && newer.value("machine-id") == older.value("machine-id")
		if !sameKind || compareVersions(newer.value("version"), older.value("version")) < 0 {
			return fmt.Errorf("no entry is named as the default, and the order of %s and %s is in doubt", newer.Path, older.Path)
		}
	}
	return nil
}

var versionPart = regexp.MustCompile(`\d+|[A-Za-z]+|~`)

// compareVersions compares runs of digits and of letters in turn. A number is later than letters, and a tilde is earlier than all.
func compareVersions(a, b string) int {
	left := append(versionPart.FindAllString(a, -1), "")
	right := append(versionPart.FindAllString(b, -1), "")
	return slices.CompareFunc(left, right, func(a, b string) int {
		if order := cmp.Compare(rankOf(a), rankOf(b)); order != 0 {
			return order
		}
		if rankOf(a) == rankOf("0") {
			const width = 30
			return strings.Compare(fmt.Sprintf("%0*s", width, a), fmt.Sprintf("%0*s", width, b))
		}
		return strings.Compare(a, b)
	})
}

func rankOf(part string) int {
	switch {
	case part == "~":
		return 0
	case part == "":
		return 1
	case part[0] > '9':
		return 2
	}
	return 3
}
