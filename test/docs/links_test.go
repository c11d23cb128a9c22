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

// A word that starts with one of these and a slash is taken for a path in the checkout.
const topFolders = `\.ci|bench|client|cmd|deploy|docs|gen|internal|proto|providers|scripts|sql|test|tools`

var (
	link          = regexp.MustCompile(`\]\(([^)\s]+)\)`)
	heading       = regexp.MustCompile(`(?m)^#+ (.*)$`)
	notInAnAnchor = regexp.MustCompile(`[^\w -]`)
	sourcePath    = regexp.MustCompile("[\\s`](?:\\./)?((?:" + topFolders + `)/[\w./-]*)`)
)

func TestLinksLeadSomewhere(t *testing.T) {
	for _, p := range readPages(t) {
		for _, match := range link.FindAllStringSubmatch(p.prose(), -1) {
			target := match[1]
			if strings.Contains(target, "://") {
				continue
			}
			file, anchor, _ := strings.Cut(target, "#")
			path := p.path
			if file != "" {
				path = filepath.Join(filepath.Dir(p.path), file)
			}
			if _, err := os.Stat(path); err != nil {
				t.Errorf("%s links to %s, which does not exist", p.name, target)
				continue
			}
			if anchor != "" && !slices.Contains(readPage(t, path).anchors(), anchor) {
				t.Errorf("%s links to %s, which has no such heading", p.name, target)
			}
		}
	}
}

// anchors are the names that GitHub gives to the page's headings.
func (p page) anchors() []string {
	var anchors []string
	for _, match := range heading.FindAllStringSubmatch(p.prose(), -1) {
		words := notInAnAnchor.ReplaceAllString(strings.ToLower(match[1]), "")
		anchors = append(anchors, strings.ReplaceAll(words, " ", "-"))
	}
	return anchors
}

func TestPathsExist(t *testing.T) {
	for _, p := range readPages(t) {
		for _, match := range sourcePath.FindAllStringSubmatch(p.text, -1) {
			path := strings.TrimRight(match[1], ".")
			if _, err := os.Stat(filepath.Join(harness.Root(), path)); err != nil {
				t.Errorf("%s names %s, which does not exist", p.name, path)
			}
		}
	}
}
