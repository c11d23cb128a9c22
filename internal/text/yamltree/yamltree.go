// Package yamltree reads users' YAML as a tree that keeps its lines and its order.
package yamltree

import (
	"errors"
	"fmt"
	"io"
	"iter"
	"regexp"
	"slices"
	"sort"
	"strings"

	"go.yaml.in/yaml/v3"
)

// maxNodes bounds what a few nested aliases can grow into.
const maxNodes = 100_000

// Parse reads one document, and replaces its aliases and merge keys with what they stand for. expanded
// says whether there were any. The root is nil if the document is empty.
func Parse(text string) (root *yaml.Node, expanded bool, err error) {
	root, err = ParseAsWritten(text)
	if err != nil || root == nil {
		return nil, false, err
	}
	e := &expander{}
	root, err = e.expand(root, 0)
	return root, e.expanded, err
}

// Values estimates how many nodes a text has, without parsing it.
func Values(text string) int {
	count := 0
	for _, mark := range []string{"\n", "\r", "\u0085", "\u2028", "\u2029", ",", "[", "{", "- ", "? "} {
		count += strings.Count(text, mark)
	}
	return count
}

// ParseAsWritten is Parse with aliases and merge keys left as they are.
func ParseAsWritten(text string) (*yaml.Node, error) {
	decoder := yaml.NewDecoder(strings.NewReader(text))
	var document, next yaml.Node
	err := decoder.Decode(&document)
	if errors.Is(err, io.EOF) {
		return nil, nil
	}
	if err != nil {
		return nil, explain(err, text)
	}
	err = decoder.Decode(&next)
	if err == nil {
		return nil, fmt.Errorf("line %d: a second document starts here, and there may be only one", next.Line)
	}
	if !errors.Is(err, io.EOF) {
		return nil, explain(err, text)
	}
	return document.Content[0], nil
}

// explain adds the line at which the text stops being YAML. The parser names where the enclosing block began.
func explain(err error, text string) error {
	cause := errorPlace.ReplaceAllString(err.Error(), "")
	lines := slices.Collect(strings.Lines(text))
	// The fault is in the first line with which the text fails in the same way.
	index := sort.Search(len(lines), func(i int) bool {
		partErr := firstError(strings.Join(lines[:i+1], ""))
		return partErr != nil && partErr.Error() == err.Error()
	})
	if index < len(lines) && strings.HasPrefix(strings.TrimLeft(lines[index], " "), "\t") {
		cause = "YAML is indented with spaces, and this line has a tab"
	}
	return fmt.Errorf("line %d: %s", index+1, cause)
}

var errorPlace = regexp.MustCompile(`^yaml: (line \d+: )?`)

func firstError(text string) error {
	decoder := yaml.NewDecoder(strings.NewReader(text))
	for {
		err := decoder.Decode(new(yaml.Node))
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}

type expander struct {
	nodes    int
	expanded bool
}

// expand returns a copy of a node.
func (e *expander) expand(node *yaml.Node, depth int) (*yaml.Node, error) {
	e.nodes++
	if e.nodes > maxNodes || depth > 100 {
		return nil, fmt.Errorf("line %d: with its aliases written out, the document is too large", node.Line)
	}
	if node.Kind == yaml.AliasNode {
		e.expanded = true
		return e.expand(node.Alias, depth+1)
	}
	copied := *node
	copied.Anchor = ""
	copied.Content = nil
	for _, child := range node.Content {
		child, err := e.expand(child, depth+1)
		if err != nil {
			return nil, err
		}
		copied.Content = append(copied.Content, child)
	}
	if copied.Kind == yaml.MappingNode {
		if err := e.merge(&copied); err != nil {
			return nil, err
		}
	}
	return &copied, nil
}

// merge replaces a mapping's merge keys, and refuses a key that it has twice.
func (e *expander) merge(mapping *yaml.Node) error {
	var own, sources []*yaml.Node
	lines := map[string]int{}
	for key, value := range Pairs(mapping) {
		switch {
		case key.Tag == "!!merge" && value.Kind == yaml.SequenceNode:
			sources = append(sources, value.Content...)
		case key.Tag == "!!merge":
			sources = append(sources, value)
		case lines[key.Value] != 0:
			return fmt.Errorf("line %d: the key %.40q is also at line %d", key.Line, key.Value, lines[key.Value])
		default:
			lines[key.Value] = key.Line
			own = append(own, key, value)
		}
	}
	for _, source := range sources {
		e.expanded = true
		if source.Kind != yaml.MappingNode {
			return fmt.Errorf("line %d: only a mapping can be merged", source.Line)
		}
		for key, value := range Pairs(source) {
			if lines[key.Value] == 0 {
				lines[key.Value] = key.Line
				own = append(own, key, value)
			}
		}
	}
	mapping.Content = own
	return nil
}

// Pairs yields the keys and values of a mapping, and nothing of any other node.
func Pairs(mapping *yaml.Node) iter.Seq2[*yaml.Node, *yaml.Node] {
	return func(yield func(key, value *yaml.Node) bool) {
		if mapping == nil || mapping.Kind != yaml.MappingNode {
			return
		}
		for pair := range slices.Chunk(mapping.Content, 2) {
			if !yield(pair[0], pair[1]) {
				return
			}
		}
	}
}

// Value returns the value of a mapping's key, or nil.
func Value(mapping *yaml.Node, name string) *yaml.Node {
	for key, value := range Pairs(mapping) {
		if key.Value == name {
			return value
		}
	}
	return nil
}

// Text returns a string that no version of YAML reads as anything else.
func Text(text string) *yaml.Node {
	return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Style: yaml.DoubleQuotedStyle, Value: text}
}
