package providertest

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// Job keeps checkpoints. Its edges are always in step, and its installer succeeds as soon as it starts.
type Job struct {
	Checkpoints map[string]string
	// Netboots counts the machine's network boots. The installer starts at the first after its offer.
	Netboots func() int
	// Before, if set, is called before each method that would reach the database.
	Before func()

	id string
	// offeredAt is the count of network boots at the offer, or nil.
	offeredAt *int
}

// NewJob returns a job with a new id.
func NewJob() *Job { return &Job{id: rand.Text(), Checkpoints: map[string]string{}} }

// enter begins each method that would reach the database.
func (j *Job) enter(ctx context.Context) error {
	if j.Before != nil {
		j.Before()
	}
	return context.Cause(ctx)
}

// ID names the job.
func (j *Job) ID() string { return j.id }

// Step names the step.
func (j *Job) Step() string { return "test" }

// Logf drops the line.
func (j *Job) Logf(string, ...any) { _ = j.enter(context.Background()) }

// Record saves a checkpoint, unless ctx has ended.
func (j *Job) Record(ctx context.Context, name, value string) error {
	if err := j.enter(ctx); err != nil {
		return err
	}
	j.Checkpoints[name] = value
	return nil
}

// Recall returns a checkpoint.
func (j *Job) Recall(name string) (string, bool) {
	value, ok := j.Checkpoints[name]
	return value, ok
}

// OverwritingOS does nothing.
func (j *Job) OverwritingOS(ctx context.Context) error { return j.enter(ctx) }

// AwaitEdges does not wait.
func (j *Job) AwaitEdges(ctx context.Context) error { return j.enter(ctx) }

// OfferInstaller notes the offer.
func (j *Job) OfferInstaller(ctx context.Context, _ *v1.Task) error {
	if err := j.enter(ctx); err != nil {
		return err
	}
	if j.offeredAt == nil {
		j.offeredAt = new(j.Netboots())
	}
	return nil
}

// InstallerStarted reports whether the machine has netbooted since the offer.
func (j *Job) InstallerStarted(ctx context.Context) (bool, error) {
	started := j.offeredAt != nil && j.Netboots() > *j.offeredAt
	err := j.enter(ctx)
	return started, err
}

// AwaitInstaller fails unless the installer has started.
func (j *Job) AwaitInstaller(ctx context.Context, _ time.Duration) (*v1.Outcome, error) {
	started, err := j.InstallerStarted(ctx)
	if err != nil {
		return nil, err
	}
	if !started {
		return nil, errors.New("the machine did not netboot")
	}
	return &v1.Outcome{Summary: "done"}, nil
}
