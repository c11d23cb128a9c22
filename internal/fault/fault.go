// Package fault holds the errors that a caller can act on. The API turns each kind into a status code.
package fault

import (
	"errors"
	"fmt"
	"time"
)

// Kind says what the caller should do about an error.
type Kind int

// The kinds, named after the gRPC codes that they become.
const (
	InvalidArgument Kind = iota + 1
	NotFound
	AlreadyExists
	FailedPrecondition
	Aborted
	OutOfRange
	Unauthenticated
	PermissionDenied
	ResourceExhausted
	Unavailable
)

// Error is an error whose text is meant for the caller.
type Error struct {
	Kind Kind
	// Field is the path of the request field at fault, if there is one.
	Field   string
	Message string
	// RetryAfter, if set, is how long to wait before calling again.
	RetryAfter time.Duration
}

func (e *Error) Error() string {
	if e.Field == "" {
		return e.Message
	}
	return e.Field + ": " + e.Message
}

// Errorf returns an error of this kind.
func (k Kind) Errorf(format string, args ...any) error {
	return &Error{Kind: k, Message: fmt.Sprintf(format, args...)}
}

// Invalid returns an InvalidArgument error that names a field.
func Invalid(field, format string, args ...any) error {
	return &Error{Kind: InvalidArgument, Field: field, Message: fmt.Sprintf(format, args...)}
}

// Within puts the path of a parent message before the field that err names.
func Within(parent string, err error) error {
	if e, ok := errors.AsType[*Error](err); ok && e.Field != "" {
		return &Error{Kind: e.Kind, Field: parent + "." + e.Field, Message: e.Message}
	}
	return err
}

// KindOf returns the kind of err, or 0 if it has none.
func KindOf(err error) Kind {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Kind
	}
	return 0
}
