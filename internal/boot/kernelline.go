package boot

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// ipxeSetting is a use of one of iPXE's settings, such as ${uuid} or ${netX/mac:hexhyp}. iPXE splits a line
// into words first, so a setting's value cannot break out of its word.
var ipxeSetting = regexp.MustCompile(`\$\{[A-Za-z0-9][A-Za-z0-9_./:-]*\}`)

// lineText is a part of an iPXE line: a URI or the kernel's arguments. The profile's own text may name iPXE's
// settings, and what a template fills in may not.
type lineText struct {
	*text
	// masked is the same text with a plain word in place of each setting that the profile itself names.
	masked *text
}

func parseLine(name, source string) lineText {
	// A folded YAML scalar ends with a line break.
	source = strings.TrimSuffix(source, "\n")
	masked := parseText(name, source, "")
	masked.replaceLiterals(func(literal string) string { return ipxeSetting.ReplaceAllString(literal, "setting") })
	return lineText{text: parseText(name, source, ""), masked: masked}
}

// renderChecked returns the text for a machine, if check passes it.
func (t lineText) renderChecked(f *facts, check func(string) error) (string, error) {
	masked, err := t.masked.render(f)
	if err != nil {
		return "", err
	}
	if err := check(masked); err != nil {
		return "", fmt.Errorf("%s: %w", t.name, err)
	}
	value, err := t.render(f)
	if err != nil {
		return "", err
	}
	// iPXE looks again after each expansion, and an empty setting would join what stands on both sides of it.
	if strings.Contains(ipxeSetting.ReplaceAllString(value, ""), "${") {
		return "", fmt.Errorf("%s: %w", t.name, errExpansion)
	}
	return value, nil
}

var errExpansion = errors.New(
	`iPXE would expand "${"; only a profile's own text may name a setting, and only whole, such as ${uuid}`)

// CheckArguments refuses text that iPXE would read as more than arguments. Its parser has no quoting.
func CheckArguments(text string) error {
	for word := range strings.FieldsSeq(text) {
		if word == ";" || word == "&&" || word == "||" || word[0] == '#' || strings.HasSuffix(word, `\`) {
			return fmt.Errorf("%.40q would break out of the iPXE line", word)
		}
	}
	return checkCharacters(text)
}

func checkCharacters(text string) error {
	if strings.ContainsFunc(text, func(r rune) bool { return r < ' ' || r > '~' }) {
		return errors.New("a line break, or any other character that is not printable ASCII, would break out of the iPXE line")
	}
	if strings.Contains(text, "${") {
		return errExpansion
	}
	return nil
}

var uriStart = regexp.MustCompile(`^((https?|tftp)://[^/]|/)`)

func checkURI(uri string) error {
	if strings.Contains(uri, " ") || !uriStart.MatchString(uri) {
		return fmt.Errorf("%.100q must be an http, https or tftp URL with no spaces, or a path on the edge such as /files/vmlinuz", uri)
	}
	return CheckArguments(uri)
}
