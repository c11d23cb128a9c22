package providers

import (
	"errors"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// Reachability is the condition for one try at an endpoint. It keeps the text of network errors out of
// the message, since that changes from one try to the next.
func Reachability(conditionType, okReason, endpoint string, err error) *v1.Condition {
	if err == nil {
		return &v1.Condition{Type: conditionType, Status: true, Reason: okReason}
	}
	c := &v1.Condition{Type: conditionType, Message: err.Error()}
	switch {
	case errors.Is(err, ErrLoginRefused):
		c.Reason = ReasonLoginRefused
	case errors.Is(err, ErrPinChanged):
		c.Reason = ReasonPinChanged
	case IsPermanent(err):
		c.Reason = "Misconfigured"
	default:
		c.Reason = "NoAnswer"
		c.Message = "no proper answer from " + endpoint
	}
	return c
}
