package store

import (
	"cmp"
	"context"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// HeldImage is the version of an image that a run writes. All runs of a rollout have the same.
type HeldImage struct {
	// Image is as it was when it was chosen, with its status.
	Image *v1.Image
	// FirstCheck is the first that asked the edges to keep it.
	FirstCheck int64
	// Checksum is what the first installer that downloaded the image itself held it to, or "".
	Checksum string
}

// Version is "" where no edge has seen the file.
func (h *HeldImage) Version() string { return h.Image.GetStatus().GetContents().GetVersion() }

func holderOf(run *v1.Run) string { return cmp.Or(run.GetRolloutId(), run.GetRunId()) }

// HeldImage returns the version that a run has settled on, or nil if it has not.
func (s *Store) HeldImage(ctx context.Context, run *v1.Run, id string) (*HeldImage, error) {
	row, err := s.q.ReadImageHold(ctx, holderOf(run), id)
	if errors.Is(err, pgx.ErrNoRows) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	image, err := decode[*v1.Image](row.Record)
	if err != nil {
		return nil, err
	}
	return &HeldImage{Image: image, FirstCheck: row.FirstCheck, Checksum: row.Checksum}, nil
}

// HoldImage settles a run on the version in an image's status, unless another run of its rollout has on one.
// It returns the one that stands.
func (s *Store) HoldImage(ctx context.Context, run *v1.Run, image *v1.Image) (*HeldImage, error) {
	id := image.GetImageId()
	err := s.inTx(ctx, func(t *tx) error {
		check, err := t.requestImageCheck(ctx, id)
		if err != nil {
			return err
		}
		return t.InsertImageHold(ctx, db.InsertImageHoldParams{
			Holder:     holderOf(run),
			ImageID:    id,
			Version:    image.GetStatus().GetContents().GetVersion(),
			Record:     t.encode(image),
			FirstCheck: check,
		})
	})
	if err != nil {
		return nil, err
	}
	return s.HeldImage(ctx, run, id)
}

// holdToChecksum keeps what an installer found in a checksum file, for the later runs of its rollout.
func (r *lockedRun) holdToChecksum(ctx context.Context, taskRecord []byte, outcome *v1.Outcome) {
	if outcome.GetImageChecksum() == "" {
		return
	}
	task, err := decode[*v1.Task](taskRecord)
	r.deferErr(err)
	id := task.GetWriteImage().GetImage().GetImageId()
	r.deferErr(r.SetHeldChecksum(ctx, outcome.GetImageChecksum(), holderOf(r.run), id))
}
