package cli

import (
	"encoding/json"
	"regexp"
	"strconv"

	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// These bound what a document's aliases may expand to.
const (
	maxExpanded = 32 << 20
	maxDepth    = 50
)

// protoPosition takes the line and the message out of an error of protojson.
var protoPosition = regexp.MustCompile(`(?s)^proto:.*?\(line (\d+):\d+\): (.*)`)

// decode converts by the message's types, so that a serial number such as 0123 or a label such as "no"
// stays the text that it was. Each value keeps its line, for protojson's errors.
func (d document) decode(into proto.Message) error {
	w := &jsonWriter{line: d.Line}
	w.write(d.Node, into.ProtoReflect().Descriptor(), nil, 0)
	if w.overflowed() {
		return d.errorf(d.Line, "its aliases expand without bound")
	}
	if err := protojson.Unmarshal(w.text, into); err != nil {
		return d.locateJSONError(err)
	}
	return nil
}

// locateJSONError turns the line that protojson names into a line of the file.
func (d document) locateJSONError(err error) error {
	found := protoPosition.FindStringSubmatch(err.Error())
	if found == nil {
		return d.errorf(d.Line, "%v", err)
	}
	line, _ := strconv.Atoi(found[1]) // it matched digits
	return d.errorf(d.Line+line-1, "%s", found[2])
}

// jsonWriter writes YAML nodes as JSON, each on the line that it had.
type jsonWriter struct {
	text    []byte
	line    int
	tooDeep bool
}

func (w *jsonWriter) overflowed() bool { return w.tooDeep || len(w.text) > maxExpanded }

// write writes a node that is a message, or else the value of a field. Both are nil under an unknown key.
func (w *jsonWriter) write(node *yaml.Node, message protoreflect.MessageDescriptor, field protoreflect.FieldDescriptor, depth int) {
	if depth > maxDepth {
		w.tooDeep = true
	}
	if w.overflowed() {
		return
	}
	for w.line < node.Line {
		w.text = append(w.text, '\n')
		w.line++
	}
	switch node.Kind {
	case yaml.AliasNode:
		w.write(node.Alias, message, field, depth+1)
	case yaml.SequenceNode:
		w.text = append(w.text, '[')
		for i, item := range node.Content {
			if i > 0 {
				w.text = append(w.text, ',')
			}
			w.write(item, message, field, depth+1)
		}
		w.text = append(w.text, ']')
	case yaml.MappingNode:
		w.writeMapping(node, message, depth)
	default:
		w.writeScalar(node, field)
	}
}

func (w *jsonWriter) writeMapping(node *yaml.Node, message protoreflect.MessageDescriptor, depth int) {
	w.text = append(w.text, '{')
	for i := 0; i < len(node.Content); i += 2 {
		if i > 0 {
			w.text = append(w.text, ',')
		}
		key := node.Content[i]
		w.write(key, nil, nil, depth+1)
		w.text = append(w.text, ':')

		field := fieldNamed(message, key.Value)
		var inner protoreflect.MessageDescriptor
		if field != nil && !field.IsMap() {
			inner = field.Message()
		}
		w.write(node.Content[i+1], inner, field, depth+1)
	}
	w.text = append(w.text, '}')
}

// fieldNamed finds a field by its name in snake or camel case, or returns nil.
func fieldNamed(message protoreflect.MessageDescriptor, name string) protoreflect.FieldDescriptor {
	if message == nil {
		return nil
	}
	if field := message.Fields().ByTextName(name); field != nil {
		return field
	}
	return message.Fields().ByJSONName(name)
}

func (w *jsonWriter) writeScalar(node *yaml.Node, field protoreflect.FieldDescriptor) {
	if field != nil && node.Tag == "!!null" {
		w.text = append(w.text, "null"...)
		return
	}
	if field != nil && field.Kind() == protoreflect.BoolKind {
		// What is no boolean goes on as text, for protojson to refuse.
		var value bool
		err := node.Decode(&value)
		if err == nil {
			w.text = strconv.AppendBool(w.text, value)
			return
		}
	}
	quoted, _ := json.Marshal(node.Value) // protojson takes numbers in quotes
	w.text = append(w.text, quoted...)
}
