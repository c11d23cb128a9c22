package providers

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers/gate"
)

// The checkpoints of a power cycle. Each is saved before what it names.
const (
	// PoweringOff means that the job has found the machine on, and has begun to take it down.
	PoweringOff = "powering-off"
	// PoweringOn means that the job may have started the machine again.
	PoweringOn = "powering-on"
)

const (
	// A BMC that answers, and will not have the next boot prepared, is asked for this long.
	refusedBootPatience = 5 * time.Minute
	ignoredBootTries    = 3
	// A BMC that is starting may refuse a good login. Few tries are made, so that the account is not locked.
	loginTriesWhileOff = 3
)

// OrderlyJob is a Job that gives an OS the chance to shut down before the power is cut.
type OrderlyJob interface {
	// ShutDown returns once the machine is off, or is not worth waiting for.
	ShutDown(ctx context.Context, power Power) error
}

// PowerCycle turns a machine off, calls whileOff, and turns it on, once per job: after a takeover it
// leaves alone a machine that it has already started. It outlasts every error that is not Permanent.
// whileOff is called again before each try at the power, since a boot override may lapse.
//
// A restart command would not do. Some BMCs hang on one, and some forget a boot override that was
// not set just before the power came on.
func PowerCycle(ctx context.Context, job Job, power Power, whileOff func(context.Context) error) error {
	if !PoweredOn(job) {
		if err := SwitchOff(ctx, job, power); err != nil {
			return err
		}
	}
	prepare := Limited(whileOff)
	told := false
	return insistWhileOff(ctx, job, func() error {
		on, err := power.IsOn(ctx)
		if err != nil {
			return err
		}
		if on && PoweredOn(job) {
			return nil
		}
		if on {
			// Someone else has started it, or a stale reading has. It has not booted from what was asked.
			if err := cutAgain(ctx, job, power); err != nil {
				return err
			}
		}
		if err := prepare(ctx); err != nil {
			return err
		}
		if err := job.Record(ctx, PoweringOn, ""); err != nil {
			return err
		}
		if !told {
			job.Logf("powering on")
			told = true
		}
		return power.PowerOn(ctx)
	})
}

// cutAgain is for a machine that is on when it should be off. Its OS gets one chance to shut down in each job.
func cutAgain(ctx context.Context, job Job, power Power) error {
	if !CutPower(job) {
		if err := takeDown(ctx, job, power); err != nil {
			return err
		}
	}
	return power.PowerOff(ctx)
}

// SwitchOff returns once a machine is off. An OrderlyJob shuts its OS down first.
func SwitchOff(ctx context.Context, job Job, power Power) error {
	on, err := ReadPower(ctx, job, power)
	if err != nil {
		return err
	}
	if !on {
		// A BMC that is starting may call a running machine off, so it is asked twice.
		on, err = ReadPower(ctx, job, power)
		if err != nil {
			return err
		}
	}
	if !on {
		return nil
	}
	if err := takeDown(ctx, job, power); err != nil {
		return err
	}
	return insistWhileOff(ctx, job, func() error { return power.PowerOff(ctx) })
}

func takeDown(ctx context.Context, job Job, power Power) error {
	if err := job.Record(ctx, PoweringOff, ""); err != nil {
		return err
	}
	if orderly, ok := job.(OrderlyJob); ok {
		return orderly.ShutDown(ctx, power)
	}
	job.Logf("powering off")
	return nil
}

// SwitchOn returns once a machine is on.
func SwitchOn(ctx context.Context, job Job, power Power) error {
	return insistOnPower(ctx, job, func() error { return power.PowerOn(ctx) })
}

// ReadPower reports whether a machine is on, as soon as its BMC says.
func ReadPower(ctx context.Context, job Job, power Power) (bool, error) {
	var on bool
	err := insistOnPower(ctx, job, func() (err error) {
		on, err = power.IsOn(ctx)
		return err
	})
	return on, err
}

// insistOnPower takes a refused login at its word only until the job has begun to take the machine down.
func insistOnPower(ctx context.Context, job Job, operation func() error) error {
	if CutPower(job) {
		return insistWhileOff(ctx, job, operation)
	}
	return Insist(ctx, job, operation)
}

// insistWhileOff is Insist for a BMC that took the login a moment ago, so that a refusal of it is not certain.
func insistWhileOff(ctx context.Context, job Job, operation func() error) error {
	for try := 1; ; try++ {
		err := Insist(ctx, job, operation)
		if !errors.Is(err, ErrLoginRefused) || try == loginTriesWhileOff {
			return err
		}
		job.Logf("trying again in %s, since the machine may be off: %v", gate.StepHoldOff, err)
		if cause := loop.Pause(ctx, gate.StepHoldOff, nil); cause != nil {
			return gaveUp(cause, err)
		}
	}
}

// Limited wraps a choice of the next boot, so that its error turns Permanent once the BMC has gone on refusing it.
// Call it only just after the BMC has answered, so that an outage does not count.
func Limited(choose func(context.Context) error) func(context.Context) error {
	var refusedFor time.Duration
	ignored := 0
	return func(ctx context.Context) error {
		began := time.Now()
		err := choose(ctx)
		if err == nil || IsPermanent(err) || ctx.Err() != nil {
			return err
		}
		// One call that hung in an outage must not use up the patience.
		refusedFor += min(time.Since(began), 10*time.Second) + longestPause
		if errors.Is(err, ErrOverrideIgnored) {
			ignored++
		}
		if ignored == ignoredBootTries || refusedFor > refusedBootPatience {
			return Permanent(fmt.Errorf("gave up on choosing the next boot: %w", err))
		}
		return err
	}
}

// CutPower reports whether the job may have taken down a machine that was on.
func CutPower(job Job) bool {
	_, ok := job.Recall(PoweringOff)
	return ok
}

// PoweredOn reports whether the job's PowerCycle may have turned the machine on.
func PoweredOn(job Job) bool {
	_, ok := job.Recall(PoweringOn)
	return ok
}
