package userdata

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/metalrun/metalrun/internal/text/yamltree"
)

// ErrNotAMapping is the fault of a cloud-config that is YAML, but has no keys.
var ErrNotAMapping = errors.New("a #cloud-config must be a mapping, such as runcmd: [...]")

// Review says what cloud-init would ignore in a file. The error is for a part that is meant for cloud-init,
// and that it cannot read.
func Review(text string) (warnings []string, err error) {
	parts, err := split(text)
	if err != nil {
		return []string{"cloud-init may not find all of its parts: " + err.Error()}, nil
	}
	for _, p := range parts {
		prefix := ""
		if p.name != "" {
			prefix = p.name + ": "
		}
		warning, err := p.review()
		if err != nil {
			return warnings, fmt.Errorf("%s%w", prefix, err)
		}
		if warning != "" && len(warnings) < 10 {
			warnings = append(warnings, prefix+warning)
		}
	}
	return warnings, nil
}

// maxChecked bounds the memory of a parse, which is some hundred bytes for each value.
const maxChecked = 50_000

func (p part) review() (warning string, err error) {
	switch {
	case strings.TrimSpace(p.text) == "":
		return "", nil
	case (p.kind == cloudConfig || p.kind == archive) && yamltree.Values(p.text) > maxChecked:
		return "it has too many lines or values for metalrun to check it", nil
	case p.kind == cloudConfig:
		return reviewCloudConfig(p.text)
	case p.kind == archive:
		_, err := parse(p.text)
		return "", err
	case p.kind == jinja:
		_, body, _ := strings.Cut(strings.TrimSpace(p.text), "\n")
		if typeOf(p.text) != jinja {
			return `cloud-init ignores a jinja part unless its first line is "## template: jinja"`, nil
		}
		if typeOf(body) == "" && !strings.HasPrefix(strings.TrimSpace(body), "{") {
			return `cloud-init ignores a jinja template unless its second line is a header such as #cloud-config or #!/bin/sh`, nil
		}
	case p.kind == script && typeOf(p.text) != script:
		return "the script has no first line such as #!/bin/sh, so it cannot be run", nil
	case p.kind == include || p.kind == includeOnce:
		return "it includes URLs, which the machine must reach when it boots", nil
	case p.kind == "" || p.kind == plain:
		return "cloud-init ignores it, " + whyIgnored(p.text), nil
	}
	return "", nil
}

var nearHeader = regexp.MustCompile(`(?im)^\s*#+\s*(cloud[-_ ]?config|template:\s*jinja)`)

func whyIgnored(text string) string {
	switch {
	case strings.HasPrefix(text, "\uFEFF"):
		return "because it starts with a byte-order mark; save it as UTF-8 without one"
	case strings.HasPrefix(strings.ToLower(strings.TrimSpace(text)), "content-type:"):
		return `because a MIME message needs the header "MIME-Version: 1.0", and no blank line before its first`
	case nearHeader.MatchString(text):
		return `because its very first line must be "#cloud-config" or "## template: jinja", spelled just so`
	}
	return "because it has no header such as #cloud-config or #!/bin/sh; that is right only if another program reads it"
}

// parse takes what cloud-init's YAML reader takes, which includes a key that is there twice.
func parse(text string) (*yaml.Node, error) {
	root, err := yamltree.ParseAsWritten(text)
	if err != nil {
		return nil, fmt.Errorf("is not YAML: %w", err)
	}
	return root, nil
}

// reviewCloudConfig warns of the first key that cloud-init would ignore.
func reviewCloudConfig(text string) (warning string, err error) {
	root, err := parse(text)
	if err != nil {
		return "", err
	}
	if root == nil || root.Tag == "!!null" {
		return "", nil
	}
	if root.Kind != yaml.MappingNode {
		return "", fmt.Errorf("line %d: %w", root.Line, ErrNotAMapping)
	}
	var seen []string
	for key := range yamltree.Pairs(root) {
		switch {
		case key.Value == "network":
			return fmt.Sprintf(`line %d: cloud-init takes no "network" from here; set the machine's spec.network`, key.Line), nil
		case slices.Contains(seen, key.Value):
			return fmt.Sprintf("line %d: %.40q is there twice, and cloud-init takes only the last", key.Line, key.Value), nil
		case len(seen) < 200:
			seen = append(seen, key.Value)
		}
	}
	return "", nil
}
