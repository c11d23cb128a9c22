package userdata

import (
	"regexp"
	"strings"
)

var (
	jinjaHeader  = regexp.MustCompile(`^(?i)\s*## *template: *jinja`)
	jinjaPart    = regexp.MustCompile(`(?im)^(content-type: *text/jinja2|## *template: *jinja)`)
	mimeBoundary = regexp.MustCompile(`(?i)\bboundary=(?:"([^"\n]+)"|([^";\s]+))`)
)

// IsJinja reports whether a whole file is a template for cloud-init.
func IsJinja(text string) bool { return jinjaHeader.MatchString(text) }

// ReplaceInJinjaParts replaces a text within the jinja parts of a MIME message, and nowhere else. It goes by
// lines alone, because the rest of the message may be a template that is not yet valid MIME.
func ReplaceInJinjaParts(message, old, replacement string) string {
	if !IsMIME(message) {
		return message
	}
	delimiters := map[string]bool{}
	for _, match := range mimeBoundary.FindAllStringSubmatch(message, -1) {
		delimiters["--"+match[1]+match[2]] = true
	}
	var whole, part strings.Builder
	endPart := func() {
		text := part.String()
		if jinjaPart.MatchString(text) {
			text = strings.ReplaceAll(text, old, replacement)
		}
		whole.WriteString(text)
		part.Reset()
	}
	for line := range strings.Lines(message) {
		if delimiters[strings.TrimSpace(line)] {
			endPart()
		}
		part.WriteString(line)
	}
	endPart()
	return whole.String()
}
