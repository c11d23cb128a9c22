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
	"unicode/utf8"

	"go.yaml.in/yaml/v3"
	textunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// readFile reads a file, or for "-" standard input, as UTF-8. Windows saves text with a byte-order
// mark, or as UTF-16.
func (a *app) readFile(path string) (data []byte, err error) {
	if path == "-" {
		data, err = io.ReadAll(a.in)
	} else {
		data, err = os.ReadFile(path)
	}
	if err != nil {
		return nil, err
	}
	data, _, err = transform.Bytes(textunicode.BOMOverride(transform.Nop), data)
	if err != nil || !utf8.Valid(data) || bytes.Contains(data, []byte{0}) {
		return nil, fmt.Errorf("%s is not UTF-8, or UTF-16 with a byte-order mark; save it as UTF-8", path)
	}
	return data, nil
}

// readResource reads one resource from a YAML or JSON file.
func (a *app) readResource(path string, into proto.Message) error {
	text, err := a.readFile(path)
	if err != nil {
		return err
	}
	if !json.Valid(text) {
		text, err = yamlToJSON(text, into.ProtoReflect().Descriptor())
	}
	if err == nil {
		err = protojson.Unmarshal(text, into)
	}
	if err != nil {
		return fmt.Errorf("%s: %s", path, protoPosition.ReplaceAllString(err.Error(), "line $1:"))
	}
	return nil
}

var protoPosition = regexp.MustCompile(`^proto:.*\(line (\d+):\d+\):`)

// yamlToJSON converts by the message's types, so that a serial number such as 0123 or a label such as
// "no" stays the text that it was. Each value keeps its line, for protojson's errors.
func yamlToJSON(text []byte, message protoreflect.MessageDescriptor) ([]byte, error) {
	var documents []*yaml.Node
	for decoder := yaml.NewDecoder(bytes.NewReader(text)); ; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		if document.Content[0].Tag != "!!null" {
			documents = append(documents, document.Content[0])
		}
	}
	if len(documents) != 1 {
		return nil, fmt.Errorf("has %d YAML documents; it must have one", len(documents))
	}
	w := &jsonWriter{line: 1}
	w.write(documents[0], message, nil, 0)
	if len(w.text) > maxExpanded || w.tooDeep {
		return nil, errors.New("its aliases expand without bound")
	}
	return w.text, nil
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
