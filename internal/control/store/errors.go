package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"github.com/cenkalti/backoff/v5"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/metalrun/metalrun/internal/fault"
)

// ErrFenced means that a claim is no longer good: its lease ran out, or the run has ended or moved on.
var ErrFenced = errors.New("the claim on the run is lost")

// ErrCanceled means that a claimed run has been cancelled.
var ErrCanceled = errors.New("the run was cancelled")

// Some SQLSTATE codes.
const (
	stateDeadlock = "40P01"
	// stateClaimLost is our own, which RequireClaims raises.
	stateClaimLost = "MR001"
)

// IsUnavailable reports whether err is a passing failure to reach the database. The write that met it
// may or may not have committed.
func IsUnavailable(err error) bool {
	if code := sqlState(err); code != "" {
		// Connection failure, lack of resources, shutdown, a demoted primary, and our own idle limit.
		return slices.Contains([]string{"08", "53", "57"}, code[:2]) || code == "25006" || code == "25P03"
	}
	_, connecting := errors.AsType[*pgconn.ConnectError](err)
	_, network := errors.AsType[net.Error](err)
	return connecting || network || pgconn.SafeToRetry(err) ||
		errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, pgconn.ErrConnClosed)
}

func sqlState(err error) string {
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		return e.Code
	}
	return ""
}

// violatedConstraint returns the name of the constraint that err is about, or "".
func violatedConstraint(err error) string {
	if e, ok := errors.AsType[*pgconn.PgError](err); ok {
		return e.ConstraintName
	}
	return ""
}

// orNotFound turns "no rows" into a NotFound fault.
func orNotFound(err error, noun, id string) error {
	if errors.Is(err, pgx.ErrNoRows) {
		return fault.NotFound.Errorf("there is no %s %.200q", noun, id)
	}
	return err
}

// Persist calls try until it meets no passing failure of the database, or ctx ends.
func Persist(ctx context.Context, try func() error) error {
	policy := backoff.ExponentialBackOff{
		InitialInterval:     20 * time.Millisecond,
		RandomizationFactor: 0.5,
		Multiplier:          2,
		MaxInterval:         time.Second,
	}
	for {
		err := try()
		if err == nil || !IsUnavailable(err) {
			return err
		}
		select {
		case <-time.After(policy.NextBackOff()):
		case <-ctx.Done():
			return fmt.Errorf("waiting for the database: %w", context.Cause(ctx))
		}
	}
}
