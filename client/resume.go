package client

import (
	"context"
	"errors"
	"io"
	"iter"
	"strings"

	"github.com/cenkalti/backoff/v5"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// opener opens a stream at a cursor.
type opener[T any] func(ctx context.Context, cursor string) (grpc.ServerStreamingClient[T], error)

// resume yields the messages of a stream, and opens it again where it broke.
func resume[T any](ctx context.Context, cursor string, cursorOf func(*T) string, open opener[T]) iter.Seq2[*T, error] {
	return func(yield func(*T, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		f := &follower[T]{open: open, cursorOf: cursorOf, cursor: cursor, policy: newBackoff()}
		for {
			delivered, err := f.followOnce(ctx, yield)
			if err == nil || errors.Is(err, io.EOF) {
				return
			}
			wait, limited := RetryAfter(err)
			fellBehind := delivered && status.Code(err) == codes.ResourceExhausted
			if !isBroken(err) && !fellBehind && !limited {
				yield(nil, err)
				return
			}
			if waited := pause(ctx, max(wait, f.policy.NextBackOff())); !waited {
				yield(nil, err)
				return
			}
		}
	}
}

// follower is a reader's place in a stream, which outlasts each connection.
type follower[T any] struct {
	open     opener[T]
	cursorOf func(*T) string
	cursor   string
	policy   *backoff.ExponentialBackOff
}

// followOnce opens the stream and yields from it until it ends. The error is nil if the reader wants no more.
func (f *follower[T]) followOnce(ctx context.Context, yield func(*T, error) bool) (delivered bool, err error) {
	stream, err := f.open(ctx, f.cursor)
	if err != nil {
		return false, err
	}
	header, _ := stream.Header() // a failure shows at Recv
	if start := header.Get("metalrun-cursor"); len(start) > 0 {
		f.cursor = start[0]
	}
	for {
		message, err := stream.Recv()
		if err != nil {
			return delivered, err
		}
		if !yield(message, nil) {
			return true, nil
		}
		delivered = true
		f.cursor = f.cursorOf(message)
		f.policy.Reset()
	}
}

func isBroken(err error) bool {
	// A connection that is cut in the middle of a message gives Internal.
	cutShort := status.Code(err) == codes.Internal && strings.Contains(err.Error(), "unexpected EOF")
	return cutShort || status.Code(err) == codes.Unavailable
}
