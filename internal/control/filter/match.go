package filter

import (
	"cmp"
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/known/timestamppb"
)

// Match reports whether a message passes the filter, as its row would in SQL. Each field of the
// schema must be a Text, Bool, Number or Time at the top level of the message.
func (f Filter) Match(message proto.Message) bool {
	return matches(f.root, message.ProtoReflect())
}

func matches(n node, message protoreflect.Message) bool {
	switch n := n.(type) {
	case allOf:
		for _, term := range n {
			if !matches(term, message) {
				return false
			}
		}
	case anyOf:
		for _, term := range n {
			if matches(term, message) {
				return true
			}
		}
		return false
	case not:
		return !matches(n.node, message)
	case *comparison:
		return n.matches(message)
	}
	return true
}

func (c *comparison) matches(message protoreflect.Message) bool {
	field := message.Descriptor().Fields().ByName(protoreflect.Name(c.name))
	if c.op == present {
		return message.Has(field)
	}
	value := message.Get(field)
	switch c.field.Type {
	case Bool:
		return value.Bool() == c.truth
	case Number:
		return c.op.accepts(cmp.Compare(value.Int(), c.number))
	case Time:
		ts, _ := value.Message().Interface().(*timestamppb.Timestamp)
		return message.Has(field) && c.op.accepts(ts.AsTime().Compare(c.time))
	default:
		if enum := field.Enum(); enum != nil {
			named := enum.Values().ByNumber(value.Enum())
			return named != nil && string(named.Name()) == c.text
		}
		if c.op == like {
			return glob(c.text, value.String())
		}
		return c.op.accepts(strings.Compare(value.String(), c.text))
	}
}

// accepts says whether the operator holds for the result of a three-way comparison.
func (op operator) accepts(order int) bool {
	switch {
	case order < 0:
		return op == "<" || op == "<="
	case order > 0:
		return op == ">" || op == ">="
	}
	return op == equals || op == "<=" || op == ">="
}

// glob matches a pattern with no two stars together. Each stands for any text, and each part between them uses
// up some, so the work is bounded by the text and not by the pattern.
func glob(pattern, text string) bool {
	first, pattern, _ := strings.Cut(pattern, "*")
	text, ok := strings.CutPrefix(text, first)
	for ok {
		part, rest, more := strings.Cut(pattern, "*")
		if !more {
			return strings.HasSuffix(text, part)
		}
		_, text, ok = strings.Cut(text, part)
		pattern = rest
	}
	return false
}
