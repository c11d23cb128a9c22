package api

import (
	"cmp"
	"context"
	"errors"

	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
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
		if err = context.Cause(ctx); fault.KindOf(err) == 0 {
			return status.FromContextError(err)
		}
	}
	if f, ok := errors.AsType[*fault.Error](err); ok {
		st := status.New(codeOf[f.Kind], lifecycle.Printable(f.Error()))
		if f.RetryAfter > 0 {
			detailed, _ := st.WithDetails(&errdetails.RetryInfo{RetryDelay: durationpb.New(f.RetryAfter)})
			return cmp.Or(detailed, st)
		}
		if f.Field == "" {
			return st
		}
		violation := &errdetails.BadRequest_FieldViolation{Field: lifecycle.Printable(f.Field), Description: lifecycle.Printable(f.Message)}
		detailed, _ := st.WithDetails(&errdetails.BadRequest{FieldViolations: []*errdetails.BadRequest_FieldViolation{violation}})
		return cmp.Or(detailed, st)
	}
	if st, ok := status.FromError(err); ok {
		return st
	}
	if store.IsUnavailable(err) {
		return status.New(codes.Unavailable, "the database cannot be reached; try again")
	}
	return status.New(codes.Internal, "internal error; the apiserver's log has the cause")
}
