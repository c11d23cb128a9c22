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
	keyed := c.field.Type == Labels || c.field.Type == Flags
	if keyed && c.key == "" {
		if op != ":" || value == "" {
			return nil, fmt.Errorf("%s needs a key, as in %[1]s.KEY=VALUE", name)
		}
		c.key, value = value, "*" // labels:role is labels.role:*
	}
	if keyed && c.field.Canonical != nil {
		if c.key, err = c.field.Canonical(c.key); err != nil {
			return nil, fmt.Errorf("the key of %s %w", c.name, err)
		}
	}

	switch c.op = operator(op); {
	case op == ":" && value == "*" && c.field.Type != Bool && c.field.Type != Number:
		c.op = present
		return c, nil
	case op == ":", op == "==", op == "!=":
		c.op = equals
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
			if key, ok := strings.CutPrefix(path, prefix+"."); ok && (field.Type == Labels || field.Type == Flags) {
				return &comparison{name: prefix, field: field, key: key}, nil
			}
		}
	}
	return nil, fmt.Errorf("there is no field %.64q; the fields are %s", name, strings.Join(slices.Sorted(maps.Keys(s)), ", "))
}

func (c *comparison) setValue(value string) (err error) {
	freeText := c.field.Type == Labels || (c.field.Type == Text && c.field.Canonical == nil)
	if c.op != equals && !freeText && c.field.Type != Number && c.field.Type != Time {
		return errors.New("can only be compared with = or !=")
	}
	switch c.field.Type {
	case Bool, Flags:
		if c.truth, err = strconv.ParseBool(value); err != nil {
			return errors.New("must be true or false")
		}
	case Number:
		if c.number, err = strconv.ParseInt(value, 10, 64); err != nil {
			return errors.New("must be a whole number")
		}
	case Time:
		if c.time, err = time.Parse(time.RFC3339, value); err != nil {
			if c.time, err = time.Parse(time.DateOnly, value); err != nil {
				return errors.New("must be a time such as 2026-01-29T15:10:00Z, or a date")
			}
		}
		c.time = c.time.Truncate(time.Microsecond) // as Postgres keeps it
	case Text, List, Labels:
		c.text = value
		if freeText && c.op == equals && strings.Contains(value, "*") {
			c.op, c.text = like, withSingleStars(value)
		} else if !freeText && c.field.Canonical != nil {
			c.text, err = c.field.Canonical(value)
		}
	}
	return err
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
