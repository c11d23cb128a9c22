package providers

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/metalrun/metalrun/internal/process/loop"
)

const (
	// After a power command, a BMC may go on reporting the old state for this long before it is asked again.
	// A command that failed gets some time too, since it may have worked all the same. Were it sent twice, the
	// slower of the two could cut the power after it is back.
	acceptedPatience = time.Minute
	lostPatience     = 15 * time.Second
	refusedPatience  = 3 * time.Second

	firstPause   = 200 * time.Millisecond
	longestPause = 3 * time.Second
)

// ErrReplyLost means that a power command went out and no answer came, so that it may yet be carried out.
var ErrReplyLost = errors.New("the power command got no reply")

// Reach sends one power command, unless the machine is in the wanted state, and waits until it reads so.
// The state is read first, because some BMCs refuse the one that they are in. Once the command is out, Reach
// outlasts failed reads, since a change of power is what makes many BMCs lose their link.
func Reach(ctx context.Context, reached func() (bool, error), command func() error) error {
	done, err := reached()
	if err != nil {
		return err
	}
	if done {
		return nil
	}
	patience := acceptedPatience
	failure := command()
	switch {
	case failure == nil:
		failure = fmt.Errorf("it accepted the power command, and the power has not changed in %s", patience)
	case errors.Is(failure, ErrReplyLost):
		patience = lostPatience
	default:
		patience = refusedPatience
	}

	var unchanged time.Duration
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		done, err := reached()
		switch {
		case IsPermanent(err):
			return err
		case err != nil:
			// The time of an outage does not count.
		case done:
			return nil
		case unchanged >= patience || IsPermanent(failure):
			return failure
		default:
			unchanged += pause
		}
		if cause := loop.Pause(ctx, pause, nil); cause != nil {
			return gaveUp(cause, err)
		}
	}
}

// Insist repeats an operation until it succeeds, its error is Permanent, or ctx ends. The operation must look
// before it acts. What goes wrong is logged, but not each time.
func Insist(ctx context.Context, job Job, operation func() error) error {
	var last error
	var loggedAt time.Time
	for pause := firstPause; ; pause = min(2*pause, longestPause) {
		err := operation()
		if err == nil || IsPermanent(err) {
			return err
		}
		if ctx.Err() != nil && last != nil {
			return gaveUp(context.Cause(ctx), last) // it says more than a call that was cut short
		}
		if ctx.Err() != nil {
			return gaveUp(context.Cause(ctx), err)
		}
		last = err
		if time.Since(loggedAt) > 30*time.Second {
			job.Logf("trying again: %v", err)
			loggedAt = time.Now()
		}
		// The jitter keeps the systems behind one BMC out of step.
		if cause := loop.Pause(ctx, pause/2+rand.N(pause), nil); cause != nil {
			return gaveUp(cause, last)
		}
	}
}

// gaveUp joins why a wait ended to what last went wrong in it, which may be nil.
func gaveUp(cause, last error) error {
	switch {
	case last == nil:
		return fmt.Errorf("%w while waiting for the power to change", cause)
	case errors.Is(last, cause):
		return last
	}
	return fmt.Errorf("%w: %w", cause, last)
}
