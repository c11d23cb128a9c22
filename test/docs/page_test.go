// Package docs_test runs the manual's examples against the real programs, and checks its links and paths.
package docs_test

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/metalrun/metalrun/test/harness"
)

// page is a file of the manual.
type page struct {
	name, path, text string
}

// readPages returns the README, and the pages of docs/ that are not generated.
func readPages(t *testing.T) []page {
	paths := harness.Must(filepath.Glob(filepath.Join(harness.Root(), "docs", "*.md")))(t)
	paths = append(paths, filepath.Join(harness.Root(), "README.md"))
	var pages []page
	for _, path := range paths {
		pages = append(pages, readPage(t, path))
	}
	return pages
}

func readPage(t *testing.T, path string) page {
	text := harness.Must(os.ReadFile(path))(t)
	return page{name: strings.TrimSuffix(filepath.Base(path), ".md"), path: path, text: string(text)}
}

var fencedBlock = regexp.MustCompile("(?ms)^```(\\w*)\n(.*?)^```$")

// prose is the page without its blocks of code.
func (p page) prose() string { return fencedBlock.ReplaceAllString(p.text, "") }

// opening is what comes before the page's first section.
func (p page) opening() string {
	opening, _, _ := strings.Cut(p.text, "\n## ")
	return opening
}

// config is the YAML that the page's opening tells the reader to put in a config file.
func (p page) config() string {
	for _, block := range fencedBlock.FindAllStringSubmatch(p.opening(), -1) {
		if block[1] == "yaml" {
			return block[2]
		}
	}
	return ""
}

// example is an sh block, and the text block after it that says what the reader will see.
type example struct {
	script, shown string
}

func examplesIn(text string) []example {
	var examples []example
	blocks := fencedBlock.FindAllStringSubmatch(text, -1)
	for i := 1; i < len(blocks); i++ {
		before, block := blocks[i-1], blocks[i]
		if before[1] == "sh" && block[1] == "text" {
			examples = append(examples, example{script: before[2], shown: block[2]})
		}
	}
	return examples
}

// firstMissing returns the first of the shown lines that the output lacks, or "". They must come in order, but other
// lines may come between them. Spacing does not count, and "..." stands for any text.
func firstMissing(shown, output string) string {
	unread := strings.Split(output, "\n")
	for line := range strings.Lines(shown) {
		pattern := strings.ReplaceAll(regexp.QuoteMeta(withoutSpaces(line)), `\.\.\.`, ".*")
		wanted := regexp.MustCompile("^" + pattern + "$")
		at := slices.IndexFunc(unread, func(got string) bool { return wanted.MatchString(withoutSpaces(got)) })
		if at < 0 {
			return strings.TrimSpace(line)
		}
		unread = unread[at+1:]
	}
	return ""
}

func withoutSpaces(line string) string { return strings.Join(strings.Fields(line), "") }

func TestShownLinesMustAppear(t *testing.T) {
	const output = "MACHINE  STATE\nm-1      READY\nm-2      RMA\n"
	tests := map[string]struct{ shown, missing string }{
		"some lines, spaced otherwise": {"MACHINE STATE\nm-2 RMA\n", ""},
		"dots for any text":            {"... READY\n", ""},
		"another word":                 {"m-1 RMA\n", "m-1 RMA"},
		"part of a line":               {"m-1\n", "m-1"},
		"another order":                {"m-2 RMA\nm-1 READY\n", "m-1 READY"},
	}
	for name, test := range tests {
		if got := firstMissing(test.shown, output); got != test.missing {
			t.Errorf("%s: got %q, want %q", name, got, test.missing)
		}
	}
}
