package providers

import "context"

// PowerCycle turns a machine off, calls whileOff, and turns it on, once per job: after a takeover it
// leaves alone a machine that it has already started.
//
// A restart command would not do. Some BMCs hang on one, and some forget a boot override that was
// not set just before the power came on.
func PowerCycle(ctx context.Context, job Job, power Power, whileOff func(context.Context) error) error {
	const poweringOff, poweringOn = "powering-off", "powering-on"

	if _, wasOff := job.Recall(poweringOn); wasOff {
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
