package executor

import (
	"context"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// LaunchOffers waits a little for the first, since an edge that has just started makes its offer a moment after its report.
func (j *job) LaunchOffers(ctx context.Context) (offers []*v1.LaunchOffer, err error) {
	if _, err := j.liveEdges(ctx); err != nil {
		return nil, err
	}
	_, err = loop.Poll(ctx, 3*time.Second, func() (bool, error) {
		err := store.Persist(ctx, func() (err error) {
			offers, err = j.Site.Store.LaunchOffers(ctx)
			return err
		})
		return len(offers) > 0, err
	})
	return offers, err
}

func (j *job) InstallerToken(ctx context.Context) (token string, err error) {
	err = store.Persist(ctx, func() (err error) {
		token, err = j.Site.Store.InstallerToken(ctx, j.work.Machine.GetMachineId())
		return err
	})
	return token, err
}

func (j *job) AwaitInstallerStart(ctx context.Context, limit time.Duration) (bool, error) {
	for end := time.Now().Add(limit); ; {
		started, err := j.InstallerStarted(ctx)
		if err != nil || started || !time.Now().Before(end) {
			return started, err
		}
		if err := loop.Pause(ctx, time.Until(end), j.news); err != nil {
			return false, err
		}
	}
}

func (j *job) WithdrawInstaller(ctx context.Context) (bool, error) {
	err := j.write(func(notes store.Notes) (*store.Work, error) {
		return j.Site.Store.WithdrawInstaller(j.lease.ctx, j.claim, notes, j.id)
	})
	if err != nil {
		return false, err
	}
	return j.InstallerStarted(ctx)
}
