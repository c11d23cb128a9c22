package store

import (
	"context"
	"strings"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
)

// PutImagePart stores a part of an uploaded file.
func (s *Store) PutImagePart(ctx context.Context, part *v1.UploadImagePartRequest) error {
	return s.q.PutImagePart(ctx, db.PutImagePartParams{
		Sha256:    part.GetSha256(),
		Part:      part.GetIndex(),
		FileBytes: part.GetFileBytes(),
		Data:      part.GetData(),
	})
}

// ImagePart returns one.
func (s *Store) ImagePart(ctx context.Context, sha256 string, index int32) (*v1.ImagePart, error) {
	row, err := s.q.ReadImagePart(ctx, sha256, index)
	if err != nil {
		return nil, orNotFound(err, "uploaded file", sha256)
	}
	return &v1.ImagePart{Data: row.Data, FileBytes: row.FileBytes}, nil
}

// requireUpload refuses the URL of an uploaded file unless all of that is stored.
func (t *tx) requireUpload(ctx context.Context, url string) error {
	sha256, uploaded := strings.CutPrefix(url, lifecycle.UploadScheme)
	if !uploaded {
		return nil
	}
	stored, err := t.CountImageParts(ctx, sha256)
	if err != nil {
		return err
	}
	if stored.Parts == 0 || stored.Parts < lifecycle.UploadParts(stored.FileBytes) {
		return fault.FailedPrecondition.Errorf(
			"the file %s has not been uploaded whole; upload it with: metalrun image add --file", sha256)
	}
	return nil
}

// forgetImageLeftovers drops the holds of runs that are over, the answers of edges that are gone, and the uploads
// that no image names.
func (s *Store) forgetImageLeftovers(ctx context.Context) error {
	if err := s.q.ForgetImageHolds(ctx); err != nil {
		return err
	}
	if err := s.q.ForgetImageReports(ctx); err != nil {
		return err
	}
	return s.q.ForgetImageParts(ctx)
}
