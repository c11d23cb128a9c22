package filter

import (
	"fmt"
	"strings"
)

// Args collects the parameters of a statement.
type Args []any

// Add appends a parameter and returns its placeholder, cast to an SQL type.
func (a *Args) Add(value any, sqlType string) string {
	*a = append(*a, value)
	return fmt.Sprintf("$%d::%s", len(*a), sqlType)
}

// SQL returns the filter as a condition. Nothing that the user wrote is in its text.
func (f Filter) SQL(args *Args) string {
	return toSQL(f.root, args)
}

func toSQL(n node, args *Args) string {
	join := func(nodes []node, word string) string {
		parts := make([]string, len(nodes))
		for i, n := range nodes {
			parts[i] = toSQL(n, args)
		}
		return "(" + strings.Join(parts, word) + ")"
	}
	switch n := n.(type) {
	case allOf:
		return join(n, " AND ")
	case anyOf:
		return join(n, " OR ")
	case not:
		// NOT would leave a comparison with NULL unknown.
		return "((" + toSQL(n.node, args) + ") IS NOT TRUE)"
	case *comparison:
		return n.sql(args)
	}
	return "TRUE"
}

var toLikePattern = strings.NewReplacer(`\`, `\\`, "%", `\%`, "_", `\_`, "*", "%")

func (c *comparison) sql(args *Args) string {
	column := "(" + c.field.Column + ")"
	kind := c.field.Type
	switch {
	case c.op == present && kind == Time:
		return column + " IS NOT NULL"
	case c.op == present && kind == Text:
		return column + " <> ''"
	case c.op == present && kind == List:
		return "jsonb_array_length(" + column + ") > 0"
	case c.op == present:
		return column + " ? " + args.Add(c.key, "text")
	case kind == Bool:
		return column + " = " + args.Add(c.truth, "boolean")
	case kind == Number:
		return column + string(c.op) + args.Add(c.number, "bigint")
	case kind == Time:
		return column + string(c.op) + args.Add(c.time, "timestamptz")
	case kind == List:
		return column + " ? " + args.Add(c.text, "text")
	case kind == Flags:
		isSet := column + " @> jsonb_build_object(" + args.Add(c.key, "text") + ", true)"
		return "(" + isSet + ") = " + args.Add(c.truth, "boolean")
	case kind == Labels && c.op == equals:
		// Containment, because an index can answer that.
		return column + " @> " + args.Add(map[string]string{c.key: c.text}, "jsonb")
	case kind == Labels:
		column = "(" + column + " ->> " + args.Add(c.key, "text") + ")"
	}
	if c.op == like {
		return column + " LIKE " + args.Add(toLikePattern.Replace(c.text), "text")
	}
	return column + ` COLLATE "C" ` + string(c.op) + args.Add(c.text, "text")
}
