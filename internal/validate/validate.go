// Package validate checks messages against the rules in the protos, for the API and for the CLI alike.
package validate

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"buf.build/go/protovalidate"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/metalrun/metalrun/internal/fault"
)

// Message checks the rules, and that all text can be stored.
func Message(message proto.Message) error {
	if err := Text(message.ProtoReflect()); err != nil {
		return err
	}
	err := protovalidate.Validate(message, protovalidate.WithFailFast())
	invalid, ok := errors.AsType[*protovalidate.ValidationError](err)
	if !ok {
		return err
	}
	violation := invalid.Violations[0].Proto
	field := protovalidate.FieldPathString(violation.GetField())
	text := violation.GetMessage()
	if violation.GetForKey() {
		text = "the key " + text
	}
	if strings.Contains(text, idPattern) {
		text = "must be 1 to 128 letters, digits, dots, hyphens or underscores, and start with a letter or a digit"
	}
	return fault.Invalid(cmp.Or(field, "request"), "%s", text)
}

// idPattern is the part that the protos' patterns for ids share.
const idPattern = "[A-Za-z0-9][A-Za-z0-9._-]{0,127}"

// Text refuses what Postgres cannot hold as text. It also drops the fields of a newer client,
// which must not be stored unchecked.
func Text(message protoreflect.Message) (err error) {
	message.Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
		switch {
		case field.IsMap():
			err = checkMap(field, value.Map())
		case field.IsList():
			err = checkList(field, value.List())
		default:
			err = checkValue(field, value, field.TextName())
		}
		return err == nil
	})
	message.SetUnknown(nil)
	return err
}

func checkMap(field protoreflect.FieldDescriptor, entries protoreflect.Map) (err error) {
	name := field.TextName()
	entries.Range(func(key protoreflect.MapKey, value protoreflect.Value) bool {
		err = checkValue(field.MapKey(), key.Value(), name)
		if err != nil {
			return false
		}
		err = checkValue(field.MapValue(), value, name)
		return err == nil
	})
	return err
}

func checkList(field protoreflect.FieldDescriptor, items protoreflect.List) error {
	name := field.TextName()
	for i := range items.Len() {
		if err := checkValue(field, items.Get(i), name); err != nil {
			// It is checked again under its full name, so that only a bad item costs the making of one.
			return checkValue(field, items.Get(i), fmt.Sprintf("%s[%d]", name, i))
		}
	}
	return nil
}

func checkValue(field protoreflect.FieldDescriptor, value protoreflect.Value, name string) error {
	switch field.Kind() {
	case protoreflect.MessageKind:
		return fault.Within(name, Text(value.Message()))
	case protoreflect.StringKind:
		if text := value.String(); !utf8.ValidString(text) || strings.Contains(text, "\x00") {
			return fault.Invalid(name, "must be UTF-8 with no NUL byte")
		}
	}
	return nil
}
