package api

import (
	"context"
	"fmt"
	"runtime/debug"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"

	"github.com/metalrun/metalrun/internal/auth"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/store"
)

// callTimeout bounds a unary call, so that a dead database connection cannot hold it for ever.
const callTimeout = 2 * time.Minute

// gate is what every call passes: authorization and validation on the way in, and the mapping of
// errors on the way out.
type gate struct {
	*API
	draining context.Context
	streams  atomic.Int64
}

func (g *gate) unary(ctx context.Context, req any, info *grpc.UnaryServerInfo, handler grpc.UnaryHandler) (reply any, err error) {
	ctx, cancel := context.WithTimeout(ctx, callTimeout)
	defer cancel()
	defer g.finish(ctx, info.FullMethod, &err)
	caller, err := g.authorize(ctx, info.FullMethod)
	if err != nil {
		return nil, err
	}
	if err := validate(req); err != nil {
		return nil, err
	}
	return handler(store.WithActor(ctx, caller.Name), req)
}

func (g *gate) stream(service any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handler grpc.StreamHandler) (err error) {
	ctx, cancel := context.WithCancelCause(stream.Context())
	defer cancel(nil)
	defer context.AfterFunc(g.draining, func() { cancel(context.Cause(g.draining)) })()
	defer g.finish(ctx, info.FullMethod, &err)
	caller, err := g.authorize(ctx, info.FullMethod)
	if err != nil {
		return err
	}
	// Watchers must not be able to crowd out the boot path, nor callers with no token the watchers.
	if caller.Role != auth.Edge && caller.Role != auth.Anyone {
		defer g.streams.Add(-1)
		if g.streams.Add(1) > int64(g.MaxStreams) {
			return fault.ResourceExhausted.Errorf("this apiserver has its limit of %d streams open; close some, or use a wider filter", g.MaxStreams)
		}
	}
	return handler(service, gatedStream{stream, store.WithActor(ctx, caller.Name)})
}

func (g *gate) authorize(ctx context.Context, method string) (auth.Caller, error) {
	var header string
	if values := metadata.ValueFromIncomingContext(ctx, "authorization"); len(values) > 0 {
		header = values[0]
	}
	return g.Tokens.Authorize(method, header)
}

// finish is deferred, and turns a handler's error or panic into a status.
func (g *gate) finish(ctx context.Context, method string, err *error) {
	if cause := recover(); cause != nil {
		*err = fmt.Errorf("panic: %v\n%s", cause, debug.Stack())
	}
	if *err == nil {
		return
	}
	st := toStatus(ctx, *err)
	if st.Code() == codes.Internal {
		g.Log.Error("call failed", "method", method, "error", *err)
	} else {
		g.Log.Debug("call refused", "method", method, "error", *err)
	}
	*err = st.Err()
}

type gatedStream struct {
	grpc.ServerStream
	ctx context.Context
}

func (s gatedStream) Context() context.Context { return s.ctx }

func (s gatedStream) RecvMsg(message any) error {
	if err := s.ServerStream.RecvMsg(message); err != nil {
		return err
	}
	return validate(message)
}
