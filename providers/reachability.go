package providers

import (
	"errors"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// Reachability is the condition for one try at an endpoint. It keeps the text of network errors out of
// the message, since that changes from one try to the next.
func Reachability(conditionType, okReason, endpoint string, err error) *v1.Condition {
	c := &v1.Condition{Type: conditionType, Status: err == nil, Reason: okReason}
	switch {
	case err == nil:
	case errors.Is(err, ErrLoginRefused):
		c.Reason, c.Message = ReasonLoginRefused, err.Error()
	case errors.Is(err, ErrPinChanged):
		c.Reason, c.Message = ReasonPinChanged, err.Error()
	case IsPermanent(err):
		c.Reason, c.Message = "Misconfigured", err.Error()
	default:
		c.Reason, c.Message = "NoAnswer", "no proper answer from "+endpoint
	}
	return c
}
