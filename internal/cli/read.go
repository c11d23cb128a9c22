package cli

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	textunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// readBytes reads a file, or for "-" standard input.
func (a *app) readBytes(path string) ([]byte, error) {
	if path == "-" {
		return io.ReadAll(a.in)
	}
	return os.ReadFile(path)
}

// readFile reads it as UTF-8. Windows saves text with a byte-order mark, or as UTF-16.
func (a *app) readFile(path string) ([]byte, error) {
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

// document is one resource in a YAML or JSON file.
type document struct {
	path string
	*yaml.Node
}

// readDocuments reads YAML documents or JSON values, each a resource or a list of them.
func (a *app) readDocuments(path string) (documents []document, err error) {
	text, err := a.readFile(path)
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
	} else if len(documents) != 1 {
		return fmt.Errorf("%s has %d documents, and must have one; metalrun apply takes several", path, len(documents))
	}
	return documents[0].decode(into)
}

func parseYAML(text []byte) (nodes []*yaml.Node, err error) {
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var node yaml.Node
		if err := decoder.Decode(&node); errors.Is(err, io.EOF) {
			return nodes, nil
		} else if err != nil {
			return nil, err
		}
		nodes = append(nodes, node.Content[0])
	}
}

// parseJSON gives the nodes that parseYAML would, for the library refuses some of JSON's escapes.
func parseJSON(text []byte) ([]*yaml.Node, error) {
	decoder, open := json.NewDecoder(bytes.NewReader(text)), []*yaml.Node{{}}
	decoder.UseNumber()
	for line, counted := 1, int64(0); ; {
		token, err := decoder.Token()
		line, counted = line+bytes.Count(text[counted:decoder.InputOffset()], []byte("\n")), decoder.InputOffset()
		if errors.Is(err, io.EOF) && len(open) == 1 {
			return open[0].Content, nil
		} else if err != nil {
			return nil, fmt.Errorf("line %d: this is not whole JSON: %w", line, err)
		}
		parent, node := open[len(open)-1], &yaml.Node{Kind: yaml.ScalarNode, Line: line, Value: fmt.Sprint(token)}
		switch token {
		case json.Delim('}'), json.Delim(']'):
			open = open[:len(open)-1]
			continue
		case json.Delim('{'):
			node.Kind, node.Value, open = yaml.MappingNode, "", append(open, node)
		case json.Delim('['):
			node.Kind, node.Value, open = yaml.SequenceNode, "", append(open, node)
		case nil:
			node.Tag, node.Value = "!!null", ""
		}
		if _, isText := token.(string); isText {
			node.Tag = "!!str"
		}
		parent.Content = append(parent.Content, node)
	}
}

// decode converts by the message's types, so that a serial number such as 0123 or a label such as "no"
// stays the text that it was. Each value keeps its line, for protojson's errors.
func (d document) decode(into proto.Message) error {
	w := &jsonWriter{line: d.Line}
	if w.write(d.Node, into.ProtoReflect().Descriptor(), nil, 0); len(w.text) > maxExpanded || w.tooDeep {
		return d.errorf(d.Line, "its aliases expand without bound")
	}
	err := protojson.Unmarshal(w.text, into)
	if found := protoPosition.FindStringSubmatch(fmt.Sprint(err)); found != nil {
		line, _ := strconv.Atoi(found[1])
		return d.errorf(d.Line+line-1, "%s", found[2])
	} else if err != nil {
		return d.errorf(d.Line, "%v", err)
	}
	return nil
}

var protoPosition = regexp.MustCompile(`(?s)^proto:.*?\(line (\d+):\d+\): (.*)`)

func (d document) errorf(line int, format string, args ...any) error {
	return fmt.Errorf("%s: line %d: %s", d.path, line, fmt.Sprintf(format, args...))
}

// lineOf finds a field such as "spec.mac_addresses[1]", or the nearest thing to it.
func (d document) lineOf(field string) int {
	node := d.Node
	for _, name := range strings.FieldsFunc(field, func(r rune) bool { return strings.ContainsRune(`.[]"`, r) }) {
		if i, err := strconv.Atoi(name); err == nil && node.Kind == yaml.SequenceNode && i < len(node.Content) {
			node = node.Content[i]
		} else if i := keyIndex(node, name); i >= 0 {
			node = node.Content[i+1]
		}
	}
	return node.Line
}

// keyIndex returns where a mapping's content has a key, in snake or camel case, or -1.
func keyIndex(node *yaml.Node, name string) int {
	for i := 0; node.Kind == yaml.MappingNode && i < len(node.Content); i += 2 {
		if key := node.Content[i].Value; key == name || strings.EqualFold(key, strings.ReplaceAll(name, "_", "")) {
			return i
		}
	}
	return -1
}

const maxExpanded = 32 << 20

type jsonWriter struct {
	text    []byte
	line    int
	tooDeep bool
}

// write writes a node that is a message, or else the value of a field. Both are nil under an unknown key.
func (w *jsonWriter) write(node *yaml.Node, message protoreflect.MessageDescriptor, field protoreflect.FieldDescriptor, depth int) {
	if w.tooDeep = w.tooDeep || depth > 50; w.tooDeep || len(w.text) > maxExpanded {
		return
	}
	for ; w.line < node.Line; w.line++ {
		w.text = append(w.text, '\n')
	}
	separate := func(first bool) {
		if !first {
			w.text = append(w.text, ',')
		}
	}
	switch node.Kind {
	case yaml.AliasNode:
		w.write(node.Alias, message, field, depth+1)
	case yaml.SequenceNode:
		w.text = append(w.text, '[')
		for i, item := range node.Content {
			separate(i == 0)
			w.write(item, message, field, depth+1)
		}
		w.text = append(w.text, ']')
	case yaml.MappingNode:
		w.text = append(w.text, '{')
		for i := 0; i < len(node.Content); i += 2 {
			separate(i == 0)
			w.write(node.Content[i], nil, nil, depth+1)
			w.text = append(w.text, ':')
			var member protoreflect.FieldDescriptor
			var inner protoreflect.MessageDescriptor
			if name := node.Content[i].Value; message != nil {
				member = cmp.Or(message.Fields().ByTextName(name), message.Fields().ByJSONName(name))
			}
			if member != nil && !member.IsMap() {
				inner = member.Message()
			}
			w.write(node.Content[i+1], inner, member, depth+1)
		}
		w.text = append(w.text, '}')
	default:
		var truth bool
		switch {
		case node.Tag == "!!null" && field != nil:
			w.text = append(w.text, "null"...)
		case field != nil && field.Kind() == protoreflect.BoolKind && node.Decode(&truth) == nil:
			w.text = strconv.AppendBool(w.text, truth)
		default:
			quoted, _ := json.Marshal(node.Value) // protojson takes numbers in quotes
			w.text = append(w.text, quoted...)
		}
	}
}
