package filter

import (
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"github.com/metalrun/metalrun/internal/fault"
)

// Parse reads a filter. As in AIP-160, OR binds tighter than AND, and a space between terms means AND.
func Parse(text string, schema Schema) (Filter, error) {
	if len(text) > MaxLength {
		return Filter{}, fault.Invalid("filter", "is %d bytes long; the limit is %d", len(text), MaxLength)
	}
	if !utf8.ValidString(text) || strings.Contains(text, "\x00") {
		return Filter{}, fault.Invalid("filter", "must be UTF-8 with no NUL")
	}
	p := &parser{rest: text, schema: schema}
	if p.atEnd() {
		return Filter{}, nil
	}
	root, err := p.whole()
	if err != nil {
		consumed := text[:len(text)-len(p.rest)]
		return Filter{}, fault.Invalid("filter", "%v (at character %d)", err, utf8.RuneCountInString(consumed)+1)
	}
	return Filter{root}, nil
}

type parser struct {
	rest   string
	schema Schema
}

const spaces = " \t\r\n"

// whole reads all that is left of the text.
func (p *parser) whole() (node, error) {
	root, err := p.conjunction(0)
	if err != nil {
		return nil, err
	}
	if !p.atEnd() {
		return nil, errors.New(`")" has no "("`)
	}
	return root, nil
}

func (p *parser) conjunction(depth int) (node, error) {
	var all allOf
	for {
		n, err := p.disjunction(depth)
		if err != nil {
			return nil, err
		}
		all = append(all, n)
		if p.takeKeyword("AND") {
			continue
		}
		if p.atEnd() || p.rest[0] == ')' {
			return all, nil
		}
	}
}

func (p *parser) disjunction(depth int) (node, error) {
	var some anyOf
	for {
		n, err := p.term(depth)
		if err != nil {
			return nil, err
		}
		some = append(some, n)
		if !p.takeKeyword("OR") {
			return some, nil
		}
	}
}

func (p *parser) term(depth int) (node, error) {
	switch {
	case depth > MaxDepth:
		return nil, fmt.Errorf("is nested deeper than the limit of %d", MaxDepth)
	case p.takeKeyword("NOT") || p.takeSymbol("-"):
		n, err := p.term(depth + 1)
		if err != nil {
			return nil, err
		}
		return not{n}, nil
	case p.takeSymbol("("):
		n, err := p.conjunction(depth + 1)
		if err != nil {
			return nil, err
		}
		if !p.takeSymbol(")") {
			return nil, errors.New(`"(" has no ")"`)
		}
		return n, nil
	default:
		return p.comparison()
	}
}

func (p *parser) comparison() (node, error) {
	name, err := p.name()
	if err != nil {
		return nil, err
	}
	for _, op := range []string{"!=", "<=", ">=", "==", "=", "<", ">", ":"} {
		if p.takeSymbol(op) {
			value, err := p.value()
			if err != nil {
				return nil, err
			}
			return p.schema.compare(name, op, value)
		}
	}
	return nil, fmt.Errorf("%.64q must be followed by one of = != < <= > >= : and a value", name)
}

// name reads a field's name, whose key may be quoted: labels."example.com/rack".
func (p *parser) name() (string, error) {
	name := p.takeWord(`=!<>:()"'`)
	if name == "" {
		return "", errors.New("a field name is missing")
	}
	if !strings.HasSuffix(name, ".") || !p.atQuote() {
		return name, nil
	}
	key, err := p.quoted()
	if err != nil {
		return "", err
	}
	return name + key, nil
}

func (p *parser) value() (string, error) {
	if !p.atEnd() && p.atQuote() {
		return p.quoted()
	}
	value := p.takeWord(`()"'=<>`)
	endsCleanly := p.rest == "" || strings.ContainsAny(p.rest[:1], spaces+")")
	if value == "" || !endsCleanly {
		return "", errors.New(`a value is missing, or needs "quotes"`)
	}
	return value, nil
}

func (p *parser) quoted() (string, error) {
	var value strings.Builder
	for i := 1; i < len(p.rest); i++ {
		if p.rest[i] == p.rest[0] {
			p.rest = p.rest[i+1:]
			return value.String(), nil
		}
		if p.rest[i] == '\\' && i+1 < len(p.rest) {
			i++
		}
		value.WriteByte(p.rest[i])
	}
	return "", errors.New("a quote is not closed")
}

// takeWord consumes everything up to a space or one of stops.
func (p *parser) takeWord(stops string) string {
	end := strings.IndexAny(p.rest, spaces+stops)
	if end < 0 {
		end = len(p.rest)
	}
	word := p.rest[:end]
	p.rest = p.rest[end:]
	return word
}

// takeKeyword consumes a word in any letter case, and reports whether it came next.
func (p *parser) takeKeyword(word string) bool {
	if p.atEnd() || len(p.rest) < len(word) || !strings.EqualFold(p.rest[:len(word)], word) {
		return false
	}
	after := p.rest[len(word):]
	if after != "" && !strings.ContainsAny(after[:1], spaces+"(") {
		return false
	}
	p.rest = after
	return true
}

// takeSymbol consumes a symbol, and reports whether it came next.
func (p *parser) takeSymbol(symbol string) bool {
	if p.atEnd() {
		return false
	}
	rest, found := strings.CutPrefix(p.rest, symbol)
	p.rest = rest
	return found
}

func (p *parser) atQuote() bool {
	return strings.HasPrefix(p.rest, `"`) || strings.HasPrefix(p.rest, "'")
}

// atEnd skips spaces, and reports whether nothing is left.
func (p *parser) atEnd() bool {
	p.rest = strings.TrimLeft(p.rest, spaces)
	return p.rest == ""
}
