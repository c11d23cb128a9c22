package filter

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"
)

// compare checks one term against the schema.
func (s Schema) compare(name, op, value string) (node, error) {
	c, err := s.resolve(name)
	if err != nil {
		return nil, err
	}
	keyed := c.field.keyed()
	if keyed && c.key == "" {
		if op != ":" || value == "" {
			return nil, fmt.Errorf("%s needs a key, as in %[1]s.KEY=VALUE", name)
		}
		// labels:role is labels.role:*
		c.key = value
		value = "*"
	}
	if keyed && c.field.Canonical != nil {
		c.key, err = c.field.Canonical(c.key)
		if err != nil {
			return nil, fmt.Errorf("the key of %s %w", c.name, err)
		}
	}

	if op == ":" && value == "*" && c.field.Type != Bool && c.field.Type != Number {
		c.op = present
		return c, nil
	}
	switch op {
	case ":", "==", "!=":
		c.op = equals
	default:
		c.op = operator(op)
	}
	if err := c.setValue(value); err != nil {
		return nil, fmt.Errorf("%s %w", name, err)
	}
	if op == "!=" {
		return not{c}, nil
	}
	return c, nil
}

// resolve finds a field by its path. The "spec." or "status." before a name may be left out.
func (s Schema) resolve(name string) (*comparison, error) {
	for _, path := range []string{name, "spec." + name, "status." + name} {
		if field, ok := s[path]; ok {
			return &comparison{name: path, field: field}, nil
		}
		for prefix, field := range s {
			key, ok := strings.CutPrefix(path, prefix+".")
			if ok && field.keyed() {
				return &comparison{name: prefix, field: field, key: key}, nil
			}
		}
	}
	known := slices.Sorted(maps.Keys(s))
	return nil, fmt.Errorf("there is no field %.64q; the fields are %s", name, strings.Join(known, ", "))
}

// keyed reports whether a field is named with a key, as in labels.role.
func (f Field) keyed() bool { return f.Type == Labels || f.Type == Flags }

func (c *comparison) setValue(value string) (err error) {
	freeText := c.field.Type == Labels || (c.field.Type == Text && c.field.Canonical == nil)
	ordered := freeText || c.field.Type == Number || c.field.Type == Time
	if c.op != equals && !ordered {
		return errors.New("can only be compared with = or !=")
	}
	switch c.field.Type {
	case Bool, Flags:
		c.truth, err = strconv.ParseBool(value)
		if err != nil {
			return errors.New("must be true or false")
		}
	case Number:
		c.number, err = strconv.ParseInt(value, 10, 64)
		if err != nil {
			return errors.New("must be a whole number")
		}
	case Time:
		c.time, err = parseTime(value)
	case Text, List, Labels:
		switch {
		case freeText && c.op == equals && strings.Contains(value, "*"):
			c.op = like
			c.text = withSingleStars(value)
		case !freeText && c.field.Canonical != nil:
			c.text, err = c.field.Canonical(value)
		default:
			c.text = value
		}
	}
	return err
}

func parseTime(value string) (time.Time, error) {
	for _, layout := range []string{time.RFC3339, time.DateOnly} {
		if parsed, err := time.Parse(layout, value); err == nil {
			return parsed.Truncate(time.Microsecond), nil // as Postgres keeps it
		}
	}
	return time.Time{}, errors.New("must be a time such as 2026-01-29T15:10:00Z, or a date")
}

func withSingleStars(pattern string) string {
	for strings.Contains(pattern, "**") {
		pattern = strings.ReplaceAll(pattern, "**", "*")
	}
	return pattern
}

// OneOf is a Canonical function for a closed set of words, in any letter case.
func OneOf(words ...string) func(string) (string, error) {
	return func(value string) (string, error) {
		for _, word := range words {
			if strings.EqualFold(word, value) {
				return word, nil
			}
		}
		return "", fmt.Errorf("must be one of %s", strings.Join(words, ", "))
	}
}
