package boot

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot/userdata"
)

const verbatimAdvice = "if the braces are meant for another program, set verbatim: true"

// parseData reads user_data, vendor_data or meta_data.
func parseData(profile *v1.BootProfile, name, source string) *text {
	if slices.Contains(profile.GetPackedFields(), name) {
		unpacked, err := userdata.Unpack(source)
		if err != nil {
			err = fmt.Errorf("%s: %w", name, err)
		}
		return &text{name: name, source: unpacked, err: err}
	}
	if profile.GetVerbatim() || userdata.IsJinja(source) {
		return &text{name: name, source: source}
	}
	// A message that is a template as a whole stays one, since its jinja parts may hold escaped braces.
	t := parseText(name, source, verbatimAdvice)
	if t.err != nil {
		escaped := userdata.ReplaceInJinjaParts(source, "{{", `{{"{{"}}`)
		return parseText(name, escaped, verbatimAdvice)
	}
	return t
}

// foreignAction finds an action that happens to be valid here, and was most likely written for a container
// tool or a dashboard.
var foreignAction = regexp.MustCompile(
	`\b(?:docker|podman|nerdctl|crictl|kubectl)\b[^;|&\n]*` + // the tool
		`(?:--format|--template|go-template| -f)[ =]+['"][^'"\n]*?` + // its option for a template
		`(\{\{-? *\.[^}\n]{1,60}\}\})` + // an action in that
		`|(\{\{-? *\.Labels *-?\}\})`) // or all labels at once, anywhere

// warnOfForeignAction names the first such action in a template.
func (t *text) warnOfForeignAction() []string {
	if t.template == nil {
		return nil
	}
	at := foreignAction.FindStringSubmatchIndex(t.source)
	if at == nil {
		return nil
	}
	action := foreignAction.ExpandString(nil, "$1$2", t.source, at)
	line := 1 + strings.Count(t.source[:at[1]], "\n")
	return []string{fmt.Sprintf("%s: line %d: metalrun fills in %s; %s", t.name, line, action, verbatimAdvice)}
}
