package client

import (
	"context"
	"time"

	"github.com/cenkalti/backoff/v5"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// Retry repeats an idempotent call while the API is unavailable or the caller is over its rate limit,
// until ctx ends.
func Retry[T any](ctx context.Context, call func() (T, error)) (T, error) {
	policy := newBackoff()
	for {
		result, err := call()
		wait, limited := RetryAfter(err)
		if !limited && status.Code(err) != codes.Unavailable {
			return result, err
		}
		if waited := pause(ctx, max(wait, policy.NextBackOff())); !waited {
			return result, err
		}
	}
}

// RetryFor is an option for Dial that makes every unary call as Retry would, for up to a time. The calls
// that mint a secret are left out, since a repeat would mint another.
func RetryFor(patience time.Duration) grpc.DialOption {
	intercept := func(
		ctx context.Context, method string, req, reply any,
		conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption,
	) error {
		if mintsSecret(method) {
			return invoke(ctx, method, req, reply, conn, options...)
		}
		trying, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		_, err := Retry(trying, func() (struct{}, error) {
			err := invoke(ctx, method, req, reply, conn, options...)
			return struct{}{}, err
		})
		return err
	}
	return grpc.WithChainUnaryInterceptor(intercept)
}

func mintsSecret(method string) bool {
	return method == v1.TokenService_CreateToken_FullMethodName || method == v1.ConsoleService_CreateConsoleToken_FullMethodName
}

// RetryAfter returns how long an error asks its caller to wait, if it does.
func RetryAfter(err error) (time.Duration, bool) {
	for _, detail := range status.Convert(err).Details() {
		if info, ok := detail.(*errdetails.RetryInfo); ok {
			return info.GetRetryDelay().AsDuration(), true
		}
	}
	return 0, false
}

func newBackoff() *backoff.ExponentialBackOff {
	return &backoff.ExponentialBackOff{
		InitialInterval:     50 * time.Millisecond,
		RandomizationFactor: 0.5,
		Multiplier:          2,
		MaxInterval:         time.Second,
	}
}

// pause reports false if ctx ended first.
func pause(ctx context.Context, wait time.Duration) bool {
	select {
	case <-time.After(wait):
		return true
	case <-ctx.Done():
		return false
	}
}
