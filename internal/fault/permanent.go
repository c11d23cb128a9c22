package fault

import "errors"

// Permanent marks an error that another attempt would meet again, so that none is made.
func Permanent(err error) error {
	return &permanentError{err}
}

// IsPermanent reports whether err wraps a Permanent error.
func IsPermanent(err error) bool {
	_, ok := errors.AsType[*permanentError](err)
	return ok
}

type permanentError struct{ error }

func (e *permanentError) Unwrap() error { return e.error }
