package checksum

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
	"unicode/utf16"
)

// entry is one line of a list.
type entry struct {
	// name is empty for a bare digest.
	name string
	sum  Sum
	// weak means an MD5 or a SHA-1, and then sum is empty.
	weak bool
}

// Find returns what a list gives for a file: its SHA-256, its SHA-512, or both in that order. listPath and
// filePath are the paths of their URLs.
func Find(list []byte, listPath, filePath string) ([]Sum, error) {
	name := path.Base(filePath)
	var closest []entry
	var best int
	var sawWeak bool
	for _, e := range parseList(list) {
		score := e.fit(listPath, filePath)
		switch {
		case score == 0:
		case e.weak:
			sawWeak = true
		case score > best:
			best = score
			closest = []entry{e}
		case score == best:
			closest = append(closest, e)
		}
	}
	if len(closest) == 0 && sawWeak {
		return nil, fmt.Errorf("has only an MD5 or a SHA-1 for %s, which is %w; use a list of SHA-256 or SHA-512", name, ErrTooWeak)
	}
	if len(closest) == 0 {
		return nil, fmt.Errorf("has no checksum for %s", name)
	}

	var sums []Sum
	for _, e := range closest {
		if slices.Contains(sums, e.sum) {
			continue
		}
		if slices.ContainsFunc(sums, func(s Sum) bool { return s.Algorithm == e.sum.Algorithm }) {
			return nil, fmt.Errorf("has several checksums for %s, and does not tell which is meant", name)
		}
		sums = append(sums, e.sum)
	}
	slices.SortFunc(sums, func(a, b Sum) int { return strings.Compare(a.Algorithm, b.Algorithm) })
	return sums, nil
}

// fit says how surely an entry is about a file. It is 0 for one that is not.
func (e entry) fit(listPath, filePath string) int {
	const bare, sameName, sameEnding, samePath = 1, 2, 3, 1 << 30
	filePath = path.Join("/", filePath)
	switch {
	case e.name == "":
		return bare
	case path.Join("/", path.Dir(listPath), e.name) == filePath:
		return samePath
	case strings.HasSuffix(filePath, path.Join("/", e.name)):
		return sameEnding + len(path.Join("/", e.name))
	case path.Base(e.name) == path.Base(filePath):
		return sameName
	}
	return 0
}

var (
	// gnuLine is "DIGEST  NAME", "DIGEST *NAME" or a bare digest. A backslash before it says that the name has escapes.
	gnuLine = regexp.MustCompile(`^\\?((?:(?i:sha256|sha512):)?[0-9a-fA-F]{32,128})(?:\s+\*?(.+))?$`)
	// bsdLine is "SHA256 (NAME) = DIGEST", which OpenSSL writes with fewer spaces and as SHA2-256.
	bsdLine = regexp.MustCompile(`^\\?([A-Za-z0-9-]+) ?\((.+)\) ?= ?([0-9a-fA-F]{32,128})$`)
)

func parseList(list []byte) []entry {
	var entries []entry
	for line := range strings.Lines(decodeText(list)) {
		line = strings.TrimSpace(line)
		var name, digest string
		if match := gnuLine.FindStringSubmatch(line); match != nil {
			digest = match[1]
			name = match[2]
		} else if match := bsdLine.FindStringSubmatch(line); match != nil {
			digest = strings.Replace(match[1], "SHA2-", "SHA", 1) + ":" + match[3]
			name = match[2]
		} else {
			continue // a comment, or a part of a signature
		}
		sum, err := Parse(digest)
		weak := errors.Is(err, ErrTooWeak)
		if err != nil && !weak {
			continue // another algorithm
		}
		// These are what the tools call their standard input.
		if name == "-" || name == "stdin" {
			name = ""
		}
		entries = append(entries, entry{name: strings.ReplaceAll(name, `\`, "/"), sum: sum, weak: weak})
	}
	return entries
}

// decodeText reads UTF-8, or the UTF-16 that PowerShell writes.
func decodeText(data []byte) string {
	var order binary.ByteOrder
	switch {
	case bytes.HasPrefix(data, []byte{0xff, 0xfe}), len(data) > 1 && data[1] == 0:
		order = binary.LittleEndian
	case bytes.HasPrefix(data, []byte{0xfe, 0xff}), len(data) > 1 && data[0] == 0:
		order = binary.BigEndian
	default:
		return strings.TrimPrefix(string(data), "\ufeff")
	}
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	return strings.TrimPrefix(string(utf16.Decode(units)), "\ufeff")
}
