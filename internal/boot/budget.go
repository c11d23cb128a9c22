package boot

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"text/template"
)

// Any tenant can store a template, and anyone can have an edge render it. These limits keep each render to
// milliseconds and a few megabytes.
const (
	// maxCode bounds the text in all actions, other than strings and comments.
	maxCode      = 64 << 10
	maxVariables = 256
	// maxSteps bounds the words that a render goes through. In a range, each counts once for every label.
	maxSteps = 50_000
	// maxResult bounds what one function returns, and maxResults what all do.
	maxResult  = 64 << 10
	maxResults = 2 << 20
)

var errTooMuchWork = errors.New("the template would do too much work; make it simpler")

// checkCode refuses a source that would be costly even to parse.
func checkCode(source string) error {
	var code, variables int
	inAction := false
	for rest := source; rest != ""; {
		if !inAction {
			_, rest, inAction = strings.Cut(rest, "{{")
			code += len("{{}}")
			continue
		}
		switch {
		case strings.HasPrefix(rest, "}}"):
			inAction = false
		case strings.HasPrefix(rest, "/*"):
			_, rest, _ = strings.Cut(rest, "*/")
		case rest[0] == '`':
			_, rest, _ = strings.Cut(rest[1:], "`")
		case rest[0] == '"' || rest[0] == '\'':
			quoted, err := strconv.QuotedPrefix(rest)
			if err != nil {
				return nil // the parser stops here, and says why
			}
			rest = rest[len(quoted):]
		case strings.HasPrefix(rest, ":="):
			variables++
			rest = rest[2:]
		default:
			rest = rest[1:]
		}
		code++
		if code > maxCode || variables > maxVariables {
			return fmt.Errorf("a template may have %d KiB of actions, and %d variables", maxCode>>10, maxVariables)
		}
	}
	return nil
}

// allowance is what is left to the functions of one render.
type allowance struct{ bytes int }

// funcs returns ours, and replaces each of text/template's that makes new text.
func (a *allowance) funcs() template.FuncMap {
	metered := func(function func(...any) string) func(...any) (string, error) {
		return func(args ...any) (string, error) {
			if size, _ := measure(args); size > maxResult {
				return "", errTooMuchWork
			}
			return a.spend(function(args...))
		}
	}
	return template.FuncMap{
		"print":    metered(fmt.Sprint),
		"println":  metered(fmt.Sprintln),
		"html":     metered(template.HTMLEscaper),
		"js":       metered(template.JSEscaper),
		"urlquery": metered(template.URLQueryEscaper),
		"quote":    func(text string) (string, error) { return a.spend(strconv.QuoteToASCII(text)) },
		"printf":   a.printf,
	}
}

func (a *allowance) spend(result string) (string, error) {
	a.bytes -= len(result)
	if a.bytes < 0 || len(result) > maxResult {
		return "", errTooMuchWork
	}
	return result, nil
}

var verbWidths = regexp.MustCompile(`%[^a-zA-Z%]*`)

// printf works out first how long the result could be, since each verb may repeat and pad every value.
func (a *allowance) printf(format string, args ...any) (string, error) {
	size, values := measure(args)
	most := 0
	verbs := verbWidths.FindAllString(format[:min(len(format), maxResult)], -1)
	for _, verb := range verbs {
		most += size
		for digits := range strings.FieldsFuncSeq(verb, isNotDigit) {
			width, _ := strconv.Atoi(digits[:min(len(digits), 9)])
			most += width * values
		}
		most += strings.Count(verb, "*") * largestNumber(args) * values
		if most > maxResults {
			return "", errTooMuchWork
		}
	}
	if size > maxResult || len(format) > maxResult {
		return "", errTooMuchWork
	}
	return a.spend(fmt.Sprintf(format, args...))
}

func isNotDigit(r rune) bool { return r < '0' || r > '9' }

// measure returns how much text a function's arguments hold, and in how many values.
func measure(args []any) (size, values int) {
	for _, arg := range args {
		var labels map[string]string
		switch arg := arg.(type) {
		case string:
			size += len(arg)
		case map[string]string:
			labels = arg
		case *facts:
			labels = arg.Labels
		}
		for key, value := range labels {
			size += len(key) + len(value)
		}
		values += 1 + 2*len(labels)
	}
	return size + values, values
}

// largestNumber is the widest padding that a "*" could take from the arguments.
func largestNumber(args []any) int {
	largest := 255 // an indexed string gives a byte
	for _, arg := range args {
		if number, ok := arg.(int); ok {
			// A negative width pads as much, on the other side.
			bounded := min(max(number, -maxResults), maxResults)
			largest = max(largest, bounded, -bounded)
		}
	}
	return largest
}
