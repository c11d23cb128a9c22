package store

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/metalrun/metalrun/gen/db"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// ImageState is an image with what the edges say of it.
type ImageState struct {
	Image *v1.Image
	// Answered means that some edge is live, and that none of them has yet to answer.
	Answered bool
}

// ImageState returns an image with the status of one of its versions, or with none given, of what its source has.
// Answers to checks before since do not count.
func (s *Store) ImageState(ctx context.Context, id, version string, since int64) (ImageState, error) {
	return imageState(ctx, s.q, id, version, since)
}

func imageState(ctx context.Context, q *db.Queries, id, version string, since int64) (ImageState, error) {
	states, err := imageStates(ctx, q, []string{id}, version, since)
	if err != nil {
		return ImageState{}, err
	}
	state, stored := states[id]
	if !stored {
		return ImageState{}, notFound(images.noun, id)
	}
	return state, nil
}

func imageStates(ctx context.Context, q *db.Queries, ids []string, version string, since int64) (map[string]ImageState, error) {
	rows, err := q.ImagesWithReports(ctx, version, ids)
	if err != nil {
		return nil, err
	}
	records := map[string][]byte{}
	answers := map[string][]lifecycle.EdgeAnswer{}
	for _, row := range rows {
		records[row.ImageID] = row.Image
		answer := lifecycle.EdgeAnswer{EdgeID: row.EdgeID, Live: row.Live, Prepares: row.PreparesImages}
		ofAnotherFile := version == "" && row.AnsweredCheck < row.SavedCheck
		if row.Report != nil && row.AnsweredCheck >= since && !ofAnotherFile {
			answer.Status, err = decode[*v1.ImageStatus](row.Report)
			if err != nil {
				return nil, err
			}
		}
		answers[row.ImageID] = append(answers[row.ImageID], answer)
	}

	states := map[string]ImageState{}
	for id, record := range records {
		image, err := decode[*v1.Image](record)
		if err != nil {
			return nil, err
		}
		image.Status = lifecycle.ImageStatus(image, answers[id])
		states[id] = ImageState{Image: image, Answered: lifecycle.AllHaveAnswered(answers[id])}
	}
	return states, nil
}

// RequestImageCheck has the edges look at an image's source again, and returns the number of that check.
func (s *Store) RequestImageCheck(ctx context.Context, id string) (check int64, err error) {
	err = s.inTx(ctx, func(t *tx) error {
		check, err = t.requestImageCheck(ctx, id)
		return err
	})
	return check, err
}

func (t *tx) requestImageCheck(ctx context.Context, id string) (int64, error) {
	check, err := t.RequestImageCheck(ctx, id)
	if err != nil {
		return 0, orNotFound(err, images.noun, id)
	}
	t.emit(&v1.Event{Type: "image.check_requested", ResourceId: id})
	return check, nil
}

// RecheckImage has the edges look at an image's source again, and returns the image once they have, or after a time.
func (s *Store) RecheckImage(ctx context.Context, id string, patience time.Duration) (*v1.Image, error) {
	check, err := s.RequestImageCheck(ctx, id)
	if err != nil {
		return nil, err
	}
	_, err = loop.Poll(ctx, patience, func() (bool, error) {
		state, err := s.ImageState(ctx, id, "", check)
		return state.Answered || lifecycle.HasNoEdge(state.Image.GetStatus()), err
	})
	if err != nil {
		return nil, err
	}
	return s.Image(ctx, id)
}

// ChangesImageOrders reports whether the edges may have something else to do after an event.
func ChangesImageOrders(event Event) bool {
	kind := event.GetType()
	return kind == "credential.saved" || (strings.HasPrefix(kind, "image.") && kind != imageStatusChanged)
}

const imageStatusChanged = "image.status_changed"

// ImageOrders returns all that the edges are to prepare, with the logins for it.
func (s *Store) ImageOrders(ctx context.Context) ([]*v1.ImageOrder, error) {
	rows, err := s.q.ImageOrders(ctx)
	if err != nil {
		return nil, err
	}
	var orders []*v1.ImageOrder
	for _, row := range rows {
		image, err := decode[*v1.Image](row.Record)
		if err != nil {
			return nil, err
		}
		image.Status = nil
		login, err := s.imageLogin(ctx, image.GetCredentialRef())
		if err != nil {
			return nil, err
		}
		orders = append(orders, &v1.ImageOrder{Image: image, Version: row.Version, Check: row.LatestCheck, Login: login})
	}
	return orders, nil
}

// imageLogin returns what a download needs of a credential, or nil.
func (s *Store) imageLogin(ctx context.Context, id string) (*v1.Credential, error) {
	if id == "" {
		return nil, nil
	}
	credential, err := s.OpenCredential(ctx, id)
	if IsUnavailable(err) || ctx.Err() != nil {
		return nil, err
	}
	if err != nil {
		return nil, nil // one that is gone or damaged fails only its own image, which its server then refuses
	}
	return &v1.Credential{CredentialId: id, Username: credential.GetUsername(), Password: credential.GetPassword()}, nil
}

// ReportImage records an edge's answer to an order. One to an order that no longer stands is dropped.
func (s *Store) ReportImage(ctx context.Context, report *v1.ReportImageRequest) error {
	id := report.GetImageId()
	status := report.GetStatus()
	return s.inTx(WithActor(ctx, "edge:"+report.GetEdgeId()), func(t *tx) error {
		row, err := t.ReadImageReport(ctx, report.GetVersion(), report.GetEdgeId(), id)
		if errors.Is(err, pgx.ErrNoRows) {
			return nil
		}
		if err != nil {
			return err
		}
		// A check above the latest is from a database that this one has replaced.
		if report.GetCheck() < row.AnsweredCheck || report.GetCheck() > row.LatestCheck {
			return nil
		}
		if report.GetVersion() == "" && report.GetCheck() >= row.SavedCheck {
			if err := t.emitImageStatus(row, status); err != nil {
				return err
			}
		}
		return t.PutImageReport(ctx, db.PutImageReportParams{
			ImageID:       id,
			Version:       report.GetVersion(),
			EdgeID:        report.GetEdgeId(),
			AnsweredCheck: report.GetCheck(),
			Record:        t.encode(status),
		})
	})
}

// emitImageStatus emits an event if an edge has come to an end with an image, and to another than before.
func (t *tx) emitImageStatus(before db.ReadImageReportRow, status *v1.ImageStatus) error {
	earlier, err := decode[*v1.ImageStatus](before.Report)
	if err != nil {
		return err
	}
	same := before.AnsweredCheck >= before.SavedCheck && earlier.GetPhase() == status.GetPhase() &&
		earlier.GetContents().GetVersion() == status.GetContents().GetVersion()
	if same || status.GetPhase() == v1.ImageStatus_PREPARING {
		return nil
	}
	image, err := decode[*v1.Image](before.Image)
	if err != nil {
		return err
	}
	image.Status = status
	t.emit(&v1.Event{
		Type:       imageStatusChanged,
		ResourceId: image.GetImageId(),
		Message:    strings.TrimSuffix(status.GetPhase().String()+": "+status.GetMessage(), ": "),
		Snapshot:   &v1.Event_Image{Image: image},
	})
	return nil
}
