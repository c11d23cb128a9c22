package bootloader

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// statement is one of a GRUB script. For "if", words is just that word.
type statement struct {
	words []word
	// block is what stands in braces after a function or a menu entry.
	block []statement
	// branches are those of an "if". That of "else" has no condition.
	branches []branch
}

type branch struct{ condition, body []statement }

// word is a word before its variables are filled in.
type word []piece

// piece is literal text, or the name of a variable.
type piece struct {
	text             string
	variable, quoted bool
}

// keyword returns the word's text if it is bare, and otherwise "".
func (w word) keyword() string {
	if len(w) != 1 || w[0].variable || w[0].quoted {
		return ""
	}
	return w[0].text
}

// endOfStatement stands for a line break or a semicolon. No bare word can be the same.
const endOfStatement = ";"

var (
	blank    = regexp.MustCompile(`^([ \t\r]|\\\n|#.*)+`)
	variable = regexp.MustCompile(`^\$(?:\{([\w?#@*]+)\}|([A-Za-z_]\w*|\d+|[?#@*]))`)
	bareText = regexp.MustCompile(`^[^\s;{}$'"\\|&<>]+`)
)

func splitWords(script string) ([]word, error) {
	var words []word
	for {
		script = script[len(blank.FindString(script)):]
		if script == "" {
			return words, nil
		}
		if strings.ContainsRune("\n;{}", rune(script[0])) {
			words = append(words, word{{text: strings.Replace(script[:1], "\n", endOfStatement, 1)}})
			script = script[1:]
			continue
		}
		next, rest, err := readWord(script)
		if err != nil {
			return nil, err
		}
		words = append(words, next)
		script = rest
	}
}

var errUnclosedQuote = errors.New("a quote is not closed")

func readWord(script string) (read word, rest string, err error) {
	for script != "" && !strings.ContainsRune(" \t\r\n;{}", rune(script[0])) {
		var pieces []piece
		pieces, script, err = readPieces(script)
		if err != nil {
			return nil, "", err
		}
		read = append(read, pieces...)
	}
	return read, script, nil
}

func readPieces(script string) (pieces []piece, rest string, err error) {
	if match := variable.FindStringSubmatch(script); match != nil {
		return []piece{{text: match[1] + match[2], variable: true}}, script[len(match[0]):], nil
	}
	if text := bareText.FindString(script); text != "" {
		return []piece{{text: text}}, script[len(text):], nil
	}
	switch {
	case strings.HasPrefix(script, "\\\n"):
		return nil, script[2:], nil
	case script[0] == '\\' && len(script) > 1:
		return []piece{{text: script[1:2], quoted: true}}, script[2:], nil
	case script[0] == '\'':
		text, rest, closed := strings.Cut(script[1:], "'")
		if !closed {
			return nil, "", errUnclosedQuote
		}
		return []piece{{text: text, quoted: true}}, rest, nil
	case script[0] == '"' || strings.HasPrefix(script, `$"`):
		return readQuoted(script[strings.IndexByte(script, '"')+1:])
	}
	return nil, "", fmt.Errorf("%.20q is not understood", script)
}

// readQuoted reads up to the closing double quote.
func readQuoted(script string) (pieces []piece, rest string, err error) {
	pieces = []piece{{quoted: true}} // even an empty string is a word
	for script != "" {
		match := variable.FindStringSubmatch(script)
		switch {
		case script[0] == '"':
			return pieces, script[1:], nil
		case match != nil:
			pieces = append(pieces, piece{text: match[1] + match[2], variable: true, quoted: true})
			script = script[len(match[0]):]
		case strings.HasPrefix(script, "\\\n"):
			script = script[2:]
		case len(script) > 1 && script[0] == '\\' && strings.ContainsRune(`"$\`, rune(script[1])):
			pieces = append(pieces, piece{text: script[1:2], quoted: true})
			script = script[2:]
		default:
			pieces = append(pieces, piece{text: script[:1], quoted: true})
			script = script[1:]
		}
	}
	return nil, "", errUnclosedQuote
}

// parser holds the words that are left.
type parser struct {
	words []word
	depth int
}

func parseScript(script string) ([]statement, error) {
	words, err := splitWords(script)
	if err != nil {
		return nil, err
	}
	statements, _, err := (&parser{words: words}).statements()
	return statements, err
}

const maxDepth = 50

var errTooDeep = errors.New("it is nested too deeply")

// statements reads up to one of some keywords, which it returns, or with none to the end.
func (p *parser) statements(until ...string) (list []statement, end string, err error) {
	p.depth++
	defer func() { p.depth-- }()
	if p.depth > maxDepth {
		return nil, "", errTooDeep
	}
	for len(p.words) > 0 {
		keyword := p.words[0].keyword()
		if slices.Contains(until, keyword) {
			p.words = p.words[1:]
			return list, keyword, nil
		}
		if keyword == endOfStatement {
			p.words = p.words[1:]
			continue
		}
		next, err := p.statement()
		if err != nil {
			return nil, "", err
		}
		list = append(list, next)
	}
	if len(until) > 0 {
		return nil, "", fmt.Errorf("%q is missing", until[len(until)-1])
	}
	return list, "", nil
}

func (p *parser) statement() (read statement, err error) {
	first := p.words[0]
	p.words = p.words[1:]
	read.words = []word{first}
	switch first.keyword() {
	case "if":
		read.branches, err = p.branches()
		return read, err
	case "{", "}", "then", "elif", "else", "fi":
		return read, fmt.Errorf("%q is out of place", first.keyword())
	}
	for len(p.words) > 0 && !slices.Contains([]string{endOfStatement, "{", "}"}, p.words[0].keyword()) {
		read.words = append(read.words, p.words[0])
		p.words = p.words[1:]
	}
	// A function's brace may be on the next line.
	for first.keyword() == "function" && len(p.words) > 0 && p.words[0].keyword() == endOfStatement {
		p.words = p.words[1:]
	}
	if len(p.words) > 0 && p.words[0].keyword() == "{" {
		p.words = p.words[1:]
		read.block, _, err = p.statements("}")
	}
	return read, err
}

func (p *parser) branches() (all []branch, err error) {
	for keyword := "if"; keyword != "fi"; {
		var next branch
		if keyword != "else" {
			next.condition, _, err = p.statements("then")
			if err != nil {
				return nil, err
			}
		}
		next.body, keyword, err = p.statements("elif", "else", "fi")
		if err != nil {
			return nil, err
		}
		all = append(all, next)
	}
	return all, nil
}

// expand fills in variables. A value that is not in quotes is split at its blanks.
func expand(words []word, variables map[string]string) []string {
	var args []string
	for _, w := range words {
		begun := false
		add := func(text string) {
			if !begun {
				args = append(args, "")
			}
			args[len(args)-1] += text
			begun = true
		}
		for _, p := range w {
			switch {
			case !p.variable:
				add(p.text)
			case p.quoted:
				add(variables[p.text])
			default:
				for i, field := range strings.Split(strings.ReplaceAll(variables[p.text], "\t", " "), " ") {
					begun = begun && i == 0
					if field != "" {
						add(field)
					}
				}
			}
		}
	}
	return args
}
