package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	textunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
	"google.golang.org/protobuf/proto"
)

// readBytes reads a file, or for "-" standard input.
func (a *app) readBytes(path string) ([]byte, error) {
	if path == "-" {
		return io.ReadAll(a.in)
	}
	return os.ReadFile(path)
}

// readText reads it as UTF-8. Windows saves text with a byte-order mark, or as UTF-16.
func (a *app) readText(path string) ([]byte, error) {
	data, err := a.readBytes(path)
	if err != nil {
		return nil, err
	}
	data, _, err = transform.Bytes(textunicode.BOMOverride(transform.Nop), data)
	if err != nil || !utf8.Valid(data) || bytes.Contains(data, []byte{0}) {
		return nil, fmt.Errorf("%s is not UTF-8, or UTF-16 with a byte-order mark; save it as UTF-8", path)
	}
	return data, nil
}

// readSecret reads a file, if one is named, without its last line break.
func (a *app) readSecret(path string) (string, error) {
	if path == "" {
		return "", nil
	}
	data, err := a.readText(path)
	if err != nil {
		return "", err
	}
	return strings.TrimRight(string(data), "\r\n"), nil
}

// document is one resource in a YAML or JSON file.
type document struct {
	path string
	*yaml.Node
}

// readDocuments reads YAML documents or JSON values, each a resource or a list of them.
func (a *app) readDocuments(path string) (documents []document, err error) {
	text, err := a.readText(path)
	if err != nil {
		return nil, err
	}
	nodes, err := parseJSON(text)
	if err != nil && !strings.HasSuffix(path, ".json") {
		nodes, err = parseYAML(text)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %s", path, strings.TrimPrefix(err.Error(), "yaml: "))
	}
	for _, node := range nodes {
		items := []*yaml.Node{node}
		if node.Kind == yaml.SequenceNode {
			items = node.Content
		}
		for _, item := range items {
			if item.Tag != "!!null" {
				documents = append(documents, document{path, item})
			}
		}
	}
	return documents, nil
}

// readResource reads a file that has one resource.
func (a *app) readResource(path string, into proto.Message) error {
	documents, err := a.readDocuments(path)
	if err != nil {
		return err
	}
	if len(documents) != 1 {
		return fmt.Errorf("%s has %d documents, and must have one; metalrun apply takes several", path, len(documents))
	}
	return documents[0].decode(into)
}

func parseYAML(text []byte) ([]*yaml.Node, error) {
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	var nodes []*yaml.Node
	for {
		var node yaml.Node
		err := decoder.Decode(&node)
		if errors.Is(err, io.EOF) {
			return nodes, nil
		}
		if err != nil {
			return nil, err
		}
		nodes = append(nodes, node.Content[0])
	}
}

// parseJSON gives the nodes that parseYAML would, for the library refuses some of JSON's escapes.
func parseJSON(text []byte) ([]*yaml.Node, error) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	root := &yaml.Node{}
	unclosed := []*yaml.Node{root}
	line := 1
	var counted int64 // the offset up to which lines have been counted
	for {
		token, err := decoder.Token()
		line += bytes.Count(text[counted:decoder.InputOffset()], []byte("\n"))
		counted = decoder.InputOffset()
		if errors.Is(err, io.EOF) && len(unclosed) == 1 {
			return root.Content, nil
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: this is not whole JSON: %w", line, err)
		}
		if token == json.Delim('}') || token == json.Delim(']') {
			unclosed = unclosed[:len(unclosed)-1]
			continue
		}
		node := nodeOf(token)
		node.Line = line
		parent := unclosed[len(unclosed)-1]
		parent.Content = append(parent.Content, node)
		if node.Kind != yaml.ScalarNode {
			unclosed = append(unclosed, node)
		}
	}
}

// nodeOf makes the node that a token of JSON is, or opens.
func nodeOf(token json.Token) *yaml.Node {
	switch token {
	case json.Delim('{'):
		return &yaml.Node{Kind: yaml.MappingNode}
	case json.Delim('['):
		return &yaml.Node{Kind: yaml.SequenceNode}
	case nil:
		return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!null"}
	}
	if text, isText := token.(string); isText {
		return &yaml.Node{Kind: yaml.ScalarNode, Tag: "!!str", Value: text}
	}
	return &yaml.Node{Kind: yaml.ScalarNode, Value: fmt.Sprint(token)}
}

func (d document) errorf(line int, format string, args ...any) error {
	return fmt.Errorf("%s: line %d: %s", d.path, line, fmt.Sprintf(format, args...))
}

// lineOf finds a field such as "spec.mac_addresses[1]", or the nearest thing to it.
func (d document) lineOf(field string) int {
	isSeparator := func(r rune) bool { return strings.ContainsRune(`.[]"`, r) }
	node := d.Node
	for _, name := range strings.FieldsFunc(field, isSeparator) {
		if child := childOf(node, name); child != nil {
			node = child
		}
	}
	return node.Line
}

// childOf returns the item of a list that has this number, or the value of a mapping that has this key, or nil.
func childOf(node *yaml.Node, name string) *yaml.Node {
	if node.Kind == yaml.SequenceNode {
		i, err := strconv.Atoi(name)
		if err != nil || i >= len(node.Content) {
			return nil
		}
		return node.Content[i]
	}
	key := keyIndex(node, name)
	if key < 0 {
		return nil
	}
	return node.Content[key+1]
}

// keyIndex returns where a mapping's content has a key, in snake or camel case, or -1.
func keyIndex(node *yaml.Node, name string) int {
	if node.Kind != yaml.MappingNode {
		return -1
	}
	joined := strings.ReplaceAll(name, "_", "")
	for i := 0; i < len(node.Content); i += 2 {
		key := node.Content[i].Value
		if key == name || strings.EqualFold(key, joined) {
			return i
		}
	}
	return -1
}
