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

// Image returns one image.
func (s *Store) Image(ctx context.Context, id string) (*v1.Image, error) {
	return images.get(ctx, s.pool, id)
}

// Images returns a page of images.
func (s *Store) Images(ctx context.Context, query Query) (Page[*v1.Image], error) {
	return images.list(ctx, s.pool, query)
}

// PutImage stores an image.
func (s *Store) PutImage(ctx context.Context, image *v1.Image) error {
	id := image.GetImageId()
	return s.inTx(ctx, func(t *tx) error {
		changed := images.changes(ctx, t, id, image)
		t.emit(&v1.Event{Type: "image.saved", ResourceId: id, ChangedFields: changed, Snapshot: &v1.Event_Image{Image: image}})
		return t.PutImage(ctx, db.PutImageParams{
			ImageID: id,
			Record:  t.encode(image),
			Url:     image.GetUrl(),
			Sha256:  image.GetSha256(),
		})
	})
}

// DeleteImage removes an image that nothing uses.
func (s *Store) DeleteImage(ctx context.Context, id string, ignorePlans bool) error {
	return deleteUnused(ctx, s, images, id, ignorePlans)
}
