// Package filter reads the filters of lists and watches, a subset of AIP-160. A filter becomes
// parameterised SQL for a list, and a predicate on messages for a watch.
//
// The parser is ours because the libraries for AIP-160 split bare values such as m-1 or a MAC.
package filter

import "time"

// Limits on a filter.
const (
	MaxLength = 16 << 10
	MaxDepth  = 32
)

// Schema holds the fields that a filter may name.
type Schema map[string]Field

// Field is one thing to filter by.
type Field struct {
	Type Type
	// Column is its SQL expression. It is NULL only for a Time.
	Column string
	// Canonical, if set, checks a value and returns the spelling that is stored.
	Canonical func(string) (string, error)
}

// Type is the type of a field.
type Type int

// The types. In SQL, a List is a jsonb array of strings, Labels a jsonb object of strings, and Flags
// one of booleans. The last two are named with a key, as in labels.role.
const (
	Text Type = iota
	Bool
	Number
	Time
	List
	Labels
	Flags
)

// Filter is a parsed filter. The zero value matches everything.
type Filter struct {
	root node
}

type (
	node  interface{ isNode() }
	allOf []node
	anyOf []node
	not   struct{ node }

	comparison struct {
		name  string
		field Field
		key   string
		op    operator

		// The value, in the member that suits the field's type.
		text   string
		truth  bool
		number int64
		time   time.Time
	}
)

func (allOf) isNode()       {}
func (anyOf) isNode()       {}
func (*comparison) isNode() {}

type operator string

// Besides these there are <, <=, > and >=. The operator != is read as NOT of equals.
const (
	equals  operator = "="
	present operator = ":*"
	like    operator = "=*"
)
