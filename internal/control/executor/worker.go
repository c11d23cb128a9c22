package executor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	mathrand "math/rand/v2"
	"runtime/debug"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/trace"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/steps"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/internal/process/tracing"
	"github.com/metalrun/metalrun/providers"
)

const (
	// stopTimeout bounds the stopping of what an attempt left running.
	stopTimeout = time.Minute
	// The power of a machine is restored until its step's timeout, and for at least these.
	restoreAfterFailure = time.Minute
	restoreAfterCancel  = 5 * time.Minute
	// longestRestore is for the steps that have days.
	longestRestore = time.Hour
)

// worker takes one claimed run through its steps.
type worker struct {
	*Executor
	log   *slog.Logger
	lease *lease
	claim *store.Claim

	// running ends when the run is cancelled, the claim is lost, or the executor stops acting.
	running   context.Context
	interrupt context.CancelCauseFunc
	// news is raised when the run's machine has asked an edge for something, or its installer has done something.
	news loop.Signal
	// claimed is the span of this claim, once the run's trace is known.
	claimed trace.SpanContext
	// retrying means that the next attempt follows one that failed here.
	retrying bool
}

// run returns when the run has ended or ctx has, and in that case leaves the run to be resumed.
func (w *worker) run(ctx context.Context) {
	err := w.runSteps(ctx)
	if err != nil && ctx.Err() == nil && !errors.Is(err, store.ErrFenced) {
		w.log.Error("giving the run back", "error", err)
	}
}

func (w *worker) runSteps(ctx context.Context) error {
	for ctx.Err() == nil {
		// A cancelled run comes with its work as well as an error.
		work, err := w.Site.Store.StartStep(w.lease.ctx, w.claim)
		if work != nil && !w.claimed.IsValid() {
			w.joinTrace(work.Run)
		}
		if errors.Is(err, store.ErrCanceled) {
			w.interrupt(err)
			return w.stopCanceled(ctx, work)
		}
		if err != nil {
			return err
		}
		if w.lease.check() != nil {
			continue // ctx ends with the lease
		}

		more, err := w.attempt(work)
		if errors.Is(err, store.ErrCanceled) {
			continue // StartStep then gives the step that is to be stopped
		}
		if err != nil {
			return err
		}
		if !more {
			return nil
		}
	}
	return nil
}

// interrupted reports whether the lease is gone, the run is cancelled, or the executor is stopping.
func (w *worker) interrupted() bool {
	return w.lease.check() != nil || w.running.Err() != nil
}

// joinTrace makes this claim part of the trace that StartRun began. Its span ends at once, so that it is
// there even if this executor is killed.
func (w *worker) joinTrace(run *v1.Run) {
	ctx := tracing.Continue(context.Background(), run.GetTraceparent())
	ctx, end := tracing.Start(ctx, "claim", trace.WithAttributes(
		attribute.String("metalrun.run", run.GetRunId()),
		attribute.String("metalrun.machine", run.GetMachineId()),
		attribute.String("metalrun.executor", w.lease.id),
		attribute.Int64("metalrun.epoch", w.claim.Epoch),
	))
	end(new(error))
	w.claimed = trace.SpanContextFromContext(ctx)
	w.log = w.log.With("machine", run.GetMachineId(), "trace", tracing.ID(ctx))
}

// attempt makes one attempt at the running step and records how it went. It reports whether the run goes on.
func (w *worker) attempt(work *store.Work) (bool, error) {
	job := newJob(w, work)
	if len(work.Checkpoints) > 0 && !w.retrying {
		job.Logf("resumed after a takeover")
	} else {
		job.Logf("started")
	}
	w.retrying = false
	began := time.Now()

	step, err := w.step(work)
	if err != nil {
		return w.retryOrFail(step, job, err, began)
	}
	if err := w.precheck(step, job); err != nil {
		return w.retryOrFail(step, job, err, began)
	}
	if err := w.checkImages(step, job); err != nil {
		return w.retryOrFail(step, job, err, began)
	}
	result, err := w.do(step, job)
	if err != nil {
		return w.retryOrFail(step, job, err, began)
	}
	return w.finishStep(job, result)
}

// finishStep records a step's success, and reports whether the run goes on.
func (w *worker) finishStep(job *job, result lifecycle.StepResult) (bool, error) {
	job.Logf("%s", result.Message)
	notes := job.close()
	work, err := w.Site.Store.FinishStep(w.lease.ctx, w.claim, notes, result)
	if err != nil {
		return false, err
	}
	w.Metrics.countIfEnded(work.Run)
	return lifecycle.Active(work.Run), nil
}

// retryOrFail deals with an attempt that did not succeed, and reports whether the run goes on.
func (w *worker) retryOrFail(step steps.Step, job *job, cause error, began time.Time) (bool, error) {
	if w.interrupted() {
		// Not the step's failure, so it costs no retry.
		job.close()
		return false, context.Cause(w.running)
	}

	retries := int(job.work.Run.GetSteps()[step.Index].GetRetryCount())
	job.logLine("stderr", fmt.Sprintf("attempt %d failed: %v", retries+1, cause))
	w.log.Warn("attempt failed", "step", job.Step(), "attempt", retries+1, "error", cause)
	if providers.IsPermanent(cause) || retries >= w.maxRetries(step) {
		stepDeadline := began.Add(w.timeout(step))
		return false, w.fail(step, job, cause, stepDeadline)
	}

	kept := step.ForRetry(job)
	notes := job.close()
	notes.Checkpoints = kept
	if _, err := w.Site.Store.RetryStep(w.lease.ctx, w.claim, notes, cause.Error()); err != nil {
		return false, err
	}
	w.retrying = true
	if err := loop.Pause(w.running, retryDelay(retries), nil); err != nil {
		return false, err
	}
	return true, nil
}

// fail ends the run, once its machine has its power back or the time for that is over.
func (w *worker) fail(step steps.Step, job *job, cause error, stepDeadline time.Time) error {
	left := min(time.Until(stepDeadline), longestRestore)
	until := time.Now().Add(max(left, restoreAfterFailure))
	restored, err := w.restorePower(w.running, step, job, until)
	if w.interrupted() {
		job.close()
		return context.Cause(w.running) // whoever goes on has the same duty
	}
	// Of a long message it is the end that is cut, so the cause makes room for what became of the power.
	message := cause.Error()
	switch {
	case err != nil:
		message = fmt.Sprintf("%.2000s; %v", message, err)
	case restored:
		message = fmt.Sprintf("%.2000s; the machine was off, and its power has been restored", message)
	}
	notes := job.close()
	work, err := w.Site.Store.FailRun(w.lease.ctx, w.claim, notes, message)
	if err != nil {
		return err
	}
	w.Metrics.countIfEnded(work.Run)
	return nil
}

func (w *worker) restorePower(ctx context.Context, step steps.Step, job *job, until time.Time) (restored bool, err error) {
	err = contain(w.log, func() (err error) {
		restored, err = step.RestorePower(ctx, job, until)
		return err
	})
	return restored, err
}

func (w *worker) timeout(step steps.Step) time.Duration {
	own := time.Duration(step.Spec().GetTimeoutSeconds()) * time.Second
	return cmp.Or(own, w.Config.StepTimeouts[step.Kind()], steps.DefaultTimeouts[step.Kind()])
}

// do runs a step within its timeout, and after a failure stops what it left running. The timeout starts
// afresh at a takeover, so that an outage of metalrun is not charged to the machine.
func (w *worker) do(step steps.Step, job *job) (result lifecycle.StepResult, err error) {
	running := trace.ContextWithSpanContext(w.running, w.claimed)
	running, endSpan := tracing.Start(running, "step "+step.Kind(), trace.WithAttributes(
		attribute.String("metalrun.step", job.Step()),
		attribute.String("metalrun.attempt", job.ID()),
	))
	defer endSpan(&err)
	timer := prometheus.NewTimer(w.Metrics.attemptSeconds.WithLabelValues(step.Kind()))
	defer timer.ObserveDuration()
	defer func() {
		outcome := "failed"
		if err == nil {
			outcome = "succeeded"
		} else if w.running.Err() != nil {
			outcome = "interrupted"
		}
		w.Metrics.attempts.WithLabelValues(step.Kind(), outcome).Inc()
	}()

	timeout := w.timeout(step)
	timedOut := fmt.Errorf("timed out after %s", timeout)
	ctx, cancel := context.WithTimeoutCause(running, timeout, timedOut)
	defer cancel()

	err = contain(w.log, func() (err error) {
		result, err = step.Do(ctx, job)
		return err
	})
	if err == nil {
		return result, nil
	}
	if w.interrupted() {
		return result, err
	}
	if ctx.Err() != nil && !errors.Is(err, timedOut) {
		err = fmt.Errorf("%w: %w", timedOut, err)
	}
	if stopErr := w.stop(running, step, job); stopErr != nil {
		// Another attempt could run beside this one.
		err = providers.Permanent(fmt.Errorf("%w; it could not be stopped, and may still be running: %w", err, stopErr))
	}
	return result, err
}

func (w *worker) stopCanceled(ctx context.Context, work *store.Work) error {
	trouble := w.windDown(ctx, work)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if trouble != nil {
		w.log.Warn("a cancelled run has left its machine in need of a person", "error", trouble.GetMessage())
	}
	return w.Site.Store.ReleaseCanceled(w.lease.ctx, w.claim, trouble)
}

// windDown stops the step of a cancelled run and restores the power. It returns what it could not do, or nil.
func (w *worker) windDown(ctx context.Context, work *store.Work) *v1.Condition {
	job := newJob(w, work)
	job.close() // the log has ended with the run
	name := fmt.Sprintf("step %s of the cancelled run %s", job.Step(), work.Run.GetRunId())
	trouble := func(reason, message string) *v1.Condition {
		return &v1.Condition{Type: providers.NeedsIntervention, Status: true, Reason: reason, Message: message}
	}
	stopFailed := func(err error) *v1.Condition {
		return trouble("StopFailed", fmt.Sprintf("%s may still be running: %v", name, err))
	}
	step, err := w.step(work)
	if err != nil {
		return stopFailed(err)
	}
	if err := w.stop(ctx, step, job); err != nil {
		return stopFailed(err)
	}
	if _, err := w.restorePower(ctx, step, job, time.Now().Add(restoreAfterCancel)); err != nil {
		return trouble("PowerNotRestored", fmt.Sprintf("after %s, %v", name, err))
	}
	return nil
}

func (w *worker) stop(ctx context.Context, step steps.Step, job *job) error {
	ctx, cancel := context.WithTimeout(ctx, stopTimeout)
	defer cancel()
	return contain(w.log, func() error { return step.Stop(ctx, job) })
}

// step returns the running step. Beside an error it still says which step that is.
func (w *worker) step(work *store.Work) (steps.Step, error) {
	can, err := w.Site.Open(work.Machine)
	step := steps.Step{
		Machine: work.Machine,
		Can:     can,
		Run:     work.Run,
		Plan:    work.Plan,
		Index:   lifecycle.NextStep(work.Run),
		Waits:   w.Config.Waits,
	}
	if err != nil {
		return step, providers.Permanent(err)
	}
	return step, nil
}

func (w *worker) maxRetries(step steps.Step) int {
	if step.Spec().MaxRetries != nil {
		return int(step.Spec().GetMaxRetries())
	}
	return w.Config.StepRetries
}

// retryDelay doubles from half a second to half a minute. Its jitter keeps a rack's retries out of step.
func retryDelay(retries int) time.Duration {
	delay := min(500*time.Millisecond<<min(retries, 6), 30*time.Second)
	return delay/2 + mathrand.N(delay)
}

// contain turns a driver's panic into a failed step. Otherwise the run would be taken over by each
// executor in turn, and bring them all down.
func contain(log *slog.Logger, call func() error) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			log.Error("a step panicked", "panic", cause, "stack", string(debug.Stack()))
			err = providers.Permanent(fmt.Errorf("a bug in metalrun: %v; the executor's log has the details", cause))
		}
	}()
	return call()
}
