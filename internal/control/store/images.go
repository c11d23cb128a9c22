package store

import (
	"context"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var images = table[*v1.Image]{
	noun:    "image",
	from:    "images",
	key:     "image_id",
	visible: toAll,
	fields:  textFields("image_id", "url", "sha256"),
}

// Image returns one image, with its status.
func (s *Store) Image(ctx context.Context, id string) (*v1.Image, error) {
	state, err := s.ImageState(ctx, id, "", 0)
	return state.Image, err
}

// Images returns a page of images, with their statuses.
func (s *Store) Images(ctx context.Context, query Query) (Page[*v1.Image], error) {
	page, err := images.list(ctx, s.pool, query)
	if err != nil {
		return page, err
	}
	var ids []string
	for _, image := range page.Items {
		add(&ids, image.GetImageId())
	}
	states, err := imageStates(ctx, s.q, ids, "", 0)
	if err != nil {
		return page, err
	}
	for i, id := range ids {
		if state, stillStored := states[id]; stillStored {
			page.Items[i] = state.Image
		}
	}
	return page, nil
}

// PutImage stores an image, and has the edges prepare it.
func (s *Store) PutImage(ctx context.Context, image *v1.Image) error {
	id := image.GetImageId()
	return s.inTx(ctx, func(t *tx) error {
		if login := image.GetCredentialRef(); login != "" {
			if err := t.facts.Require(ctx, Ref{Noun: "credential", ID: login}); err != nil {
				return err
			}
		}
		if err := t.requireUpload(ctx, image.GetUrl()); err != nil {
			return err
		}
		changed := images.changes(ctx, t, id, image)
		t.emit(&v1.Event{Type: "image.saved", ResourceId: id, ChangedFields: changed, Snapshot: &v1.Event_Image{Image: image}})
		t.deferErr(t.PutImage(ctx, db.PutImageParams{
			ImageID:       id,
			Record:        t.encode(image),
			Url:           image.GetUrl(),
			Sha256:        image.GetSha256(),
			CredentialRef: image.GetCredentialRef(),
		}))
		if _, err := t.RequestImageCheck(ctx, id); err != nil {
			return err
		}
		return t.MarkImageSaved(ctx, id)
	})
}

// DeleteImage removes an image that nothing uses.
func (s *Store) DeleteImage(ctx context.Context, id string, ignorePlans bool) error {
	return deleteUnused(ctx, s, images, id, ignorePlans)
}
