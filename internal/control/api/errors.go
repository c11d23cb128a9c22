package api

import (
	"context"
	"errors"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/protoadapt"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
)

var codeOf = map[fault.Kind]codes.Code{
	fault.InvalidArgument:    codes.InvalidArgument,
	fault.NotFound:           codes.NotFound,
	fault.AlreadyExists:      codes.AlreadyExists,
	fault.FailedPrecondition: codes.FailedPrecondition,
	fault.Aborted:            codes.Aborted,
	fault.OutOfRange:         codes.OutOfRange,
	fault.Unauthenticated:    codes.Unauthenticated,
	fault.PermissionDenied:   codes.PermissionDenied,
	fault.ResourceExhausted:  codes.ResourceExhausted,
	fault.Unavailable:        codes.Unavailable,
}

// toStatus is the one place where an error becomes a code. Only a fault's text reaches the caller.
func toStatus(ctx context.Context, err error) *status.Status {
	if ctx.Err() != nil && fault.KindOf(err) == 0 {
		err = context.Cause(ctx)
		if fault.KindOf(err) == 0 {
			return status.FromContextError(err)
		}
	}
	if f, ok := errors.AsType[*fault.Error](err); ok {
		return faultStatus(f)
	}
	if st, ok := status.FromError(err); ok {
		return st
	}
	if store.IsUnavailable(err) {
		return status.New(codes.Unavailable, "the database cannot be reached; try again")
	}
	return status.New(codes.Internal, "internal error; the apiserver's log has the cause")
}

// faultStatus adds when to try again, or else which field is wrong, if the fault says so.
func faultStatus(f *fault.Error) *status.Status {
	plain := status.New(codeOf[f.Kind], lifecycle.Printable(f.Error()))
	var detail protoadapt.MessageV1
	switch {
	case f.RetryAfter > 0:
		detail = &errdetails.RetryInfo{RetryDelay: durationpb.New(f.RetryAfter)}
	case f.Field != "":
		violation := &errdetails.BadRequest_FieldViolation{
			Field:       lifecycle.Printable(f.Field),
			Description: lifecycle.Printable(f.Message),
		}
		detail = &errdetails.BadRequest{FieldViolations: []*errdetails.BadRequest_FieldViolation{violation}}
	default:
		return plain
	}
	detailed, err := plain.WithDetails(detail)
	if err != nil {
		return plain
	}
	return detailed
}
