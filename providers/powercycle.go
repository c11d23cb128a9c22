package providers

import "context"

const poweringOff, poweringOn = "powering-off", "powering-on"

// PowerCycle turns a machine off, calls whileOff, and turns it on, once per job: after a takeover it
// leaves alone a machine that it has already started.
//
// A restart command would not do. Some BMCs hang on one, and some forget a boot override that was
// not set just before the power came on.
func PowerCycle(ctx context.Context, job Job, power Power, whileOff func(context.Context) error) error {
	if PoweredOn(job) {
		on, err := power.IsOn(ctx)
		if err != nil || on {
			return err
		}
	} else {
		if err := job.Record(ctx, poweringOff, ""); err != nil {
			return err
		}
		job.Logf("powering off")
		if err := power.PowerOff(ctx); err != nil {
			return err
		}
	}
	if err := whileOff(ctx); err != nil {
		return err
	}
	if err := job.Record(ctx, poweringOn, ""); err != nil {
		return err
	}
	job.Logf("powering on")
	return power.PowerOn(ctx)
}

// PoweredOn reports whether the job's PowerCycle may have turned the machine on.
func PoweredOn(job Job) bool {
	_, ok := job.Recall(poweringOn)
	return ok
}
