package boot

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"text/template"
	"text/template/parse"

	"github.com/metalrun/metalrun/internal/boot/userdata"
)

const maxRendered = userdata.MaxSize

// facts is what templates see.
type facts struct {
	MachineID, Hostname, Role, MAC, IP string
	Labels                             map[string]string
}

// text is one field of a profile.
type text struct {
	name, source string
	// template is nil where the source is served as it is.
	template *template.Template
	err      error
	// advice is added to an error of the template's.
	advice string
	// words holds the names that may be label keys, and literals the text between the actions.
	words    []string
	literals []*parse.TextNode
	// steps counts the words outside any range, and stepsPerLabel those within. longest is the longest string.
	steps, stepsPerLabel, longest int
	callsFunctions                bool
}

// templateFuncs are for parsing. A render that calls any gets its own.
var templateFuncs = new(allowance).funcs()

func parseText(name, source, advice string) *text {
	t := &text{name: name, source: source, advice: advice}
	if !strings.Contains(source, "{{") {
		return t
	}
	if err := t.compile(); err != nil {
		t.err = t.explain(err)
	}
	return t
}

func (t *text) compile() error {
	if err := checkCode(t.source); err != nil {
		return err
	}
	parsed, err := template.New(t.name).Funcs(templateFuncs).Option("missingkey=error").Parse(t.source)
	if err != nil {
		return err
	}
	t.template = parsed
	return t.inspect(parsed.Root, false)
}

var (
	// errorPlace is how text/template begins an error: the field and line, and when running, the action.
	errorPlace  = regexp.MustCompile(`^template: [^:]*:(\d+):(?:\d+: executing "[^"]*" at <(.*?)>:)? `)
	unknownWord = regexp.MustCompile(
		`function "(.*)" not defined|undefined variable "(.*)"|can't evaluate field (\S+) in type \*boot.*`)
	missingLabel = regexp.MustCompile(`map has no entry for key`)
)

// explain puts an error of text/template's in the words of someone who writes profiles.
func (t *text) explain(err error) error {
	message := errorPlace.ReplaceAllString(err.Error(), "line $1: ")
	message = unknownWord.ReplaceAllString(message,
		`"$1$2$3" means nothing in a template, which sees .MachineID, .Hostname, .Role, .MAC, .IP and .Labels`)
	message = missingLabel.ReplaceAllString(message, "the machine has no label")
	if t.advice != "" {
		message += "; " + t.advice
	}
	return fmt.Errorf("%s: %s", t.name, message)
}

// replaceLiterals rewrites all text that is not an action.
func (t *text) replaceLiterals(replace func(string) string) {
	if t.template == nil {
		t.source = replace(t.source)
	}
	for _, literal := range t.literals {
		literal.Text = []byte(replace(string(literal.Text)))
	}
}

// inspect refuses the constructs that could keep an edge busy for ever, and notes what the template names.
func (t *text) inspect(node parse.Node, inRange bool) error {
	var children []parse.Node
	if inRange {
		t.stepsPerLabel++
	} else {
		t.steps++
	}
	switch n := node.(type) {
	case *parse.TemplateNode:
		return errors.New(`"template" and "block" are not allowed`)
	case *parse.RangeNode:
		over := n.Pipe.Cmds[0].String()
		overLabels := len(n.Pipe.Cmds) == 1 && (over == ".Labels" || over == "$.Labels")
		if inRange || !overLabels {
			return errors.New(`"range" may only go over .Labels, and may not be nested`)
		}
		children = partsOf(n.BranchNode)
		inRange = true
	case *parse.IfNode:
		children = partsOf(n.BranchNode)
	case *parse.WithNode:
		children = partsOf(n.BranchNode)
	case *parse.ListNode:
		children = n.Nodes
	case *parse.ActionNode:
		children = []parse.Node{n.Pipe}
	case *parse.PipeNode:
		for _, command := range n.Cmds {
			children = append(children, command.Args...)
		}
	case *parse.ChainNode:
		children = []parse.Node{n.Node}
	case *parse.IdentifierNode:
		t.callsFunctions = t.callsFunctions || templateFuncs[n.Ident] != nil
	case *parse.TextNode:
		t.literals = append(t.literals, n)
	case *parse.FieldNode:
		t.words = append(t.words, n.Ident...)
	case *parse.VariableNode:
		t.words = append(t.words, n.Ident[1:]...)
	case *parse.StringNode:
		t.words = append(t.words, n.Text)
		t.longest = max(t.longest, len(n.Text))
	}
	for _, child := range children {
		if err := t.inspect(child, inRange); err != nil {
			return err
		}
	}
	return nil
}

func partsOf(branch parse.BranchNode) []parse.Node {
	if branch.ElseList == nil {
		return []parse.Node{branch.Pipe, branch.List}
	}
	return []parse.Node{branch.Pipe, branch.List, branch.ElseList}
}

func (t *text) render(f *facts) (string, error) {
	if t.template == nil || t.err != nil {
		return t.source, t.err
	}
	if t.work(len(f.Labels)) > maxSteps {
		return "", t.explain(errTooMuchWork)
	}
	own := t.template
	if t.callsFunctions {
		clone, err := t.template.Clone()
		if err != nil {
			return "", t.explain(err)
		}
		budget := &allowance{bytes: maxResults}
		own = clone.Option("missingkey=error").Funcs(budget.funcs())
	}
	var out boundedText
	if err := own.Execute(&out, f); err != nil {
		return "", t.explain(err)
	}
	return out.text.String(), nil
}

// work is how many steps a render may take. Each may compare the longest string.
func (t *text) work(labels int) int {
	return (t.steps + t.stepsPerLabel*labels) * (1 + t.longest/maxResult)
}

type boundedText struct{ text strings.Builder }

func (b *boundedText) Write(data []byte) (int, error) {
	if b.text.Len()+len(data) > maxRendered {
		return 0, fmt.Errorf("renders to more than %d MiB", maxRendered>>20)
	}
	return b.text.Write(data)
}
