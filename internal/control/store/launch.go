package store

import (
	"context"
	"regexp"
	"strconv"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
)

// OfferLaunch stores what an edge that has reported offers to fast repaves.
func (s *Store) OfferLaunch(ctx context.Context, offer *v1.LaunchOffer) error {
	record, err := proto.Marshal(offer)
	if err != nil {
		return err
	}
	changed, err := s.q.SetLaunchOffer(ctx, record, offer.GetEdgeId())
	if err != nil {
		return err
	}
	if changed == 0 {
		return notFound("edge", offer.GetEdgeId())
	}
	return nil
}

// LaunchOffers returns those of the live edges.
func (s *Store) LaunchOffers(ctx context.Context) ([]*v1.LaunchOffer, error) {
	records, err := s.q.LiveLaunchOffers(ctx)
	if err != nil {
		return nil, err
	}
	var offers []*v1.LaunchOffer
	for _, record := range records {
		offer, err := decode[*v1.LaunchOffer](record)
		if err != nil {
			return nil, err
		}
		offers = append(offers, offer)
	}
	return offers, nil
}

// InstallerToken returns the token that a machine's boot script has now, or "".
func (s *Store) InstallerToken(ctx context.Context, machineID string) (string, error) {
	entries, err := s.q.BootEntriesByID(ctx, []string{machineID})
	if err != nil {
		return "", err
	}
	if len(entries) == 0 {
		return "", nil
	}
	return entries[0].InstallerToken, nil
}

// WithdrawInstaller takes back an offer whose token is not spent. It holds the lock that Enroll takes, so an installer has
// either started or never will.
func (s *Store) WithdrawInstaller(ctx context.Context, claim *Claim, notes Notes, attemptID string) (*Work, error) {
	return s.fenced(ctx, claim, notes, func(r *lockedRun) {
		if !r.row.HasInstaller {
			return
		}
		attempt, err := readAttempt(ctx, r.Queries, attemptID)
		if err != nil {
			r.deferErr(err)
			return
		}
		if attempt.PublicKey != nil {
			return
		}
		r.deferErr(r.DeleteAttempt(ctx, claim.RunID))
		r.setInstallerToken(ctx, "boot.installer_withdrawn", "")
	})
}

// attemptName takes an attempt's id apart: its run, the index of its step, and the retries before it.
var attemptName = regexp.MustCompile(`^(.+)-(\d{1,4})-(\d{1,4})$`)

// MayStartOS tells an installer that has reported its outcome whether to start the OS, or returns ErrAttemptOver. It goes by
// the run, which unlike the attempt is still there when the step has ended.
func (s *Store) MayStartOS(ctx context.Context, attemptID string) (v1.ReportResponse_Verdict, error) {
	parts := attemptName.FindStringSubmatch(attemptID)
	if parts == nil {
		return 0, ErrAttemptOver
	}
	run, err := s.Run(ctx, parts[1])
	if err != nil {
		return 0, err
	}
	index, _ := strconv.Atoi(parts[2]) // both are digits
	retries, _ := strconv.Atoi(parts[3])
	verdict := lifecycle.StartVerdict(run, index, retries)
	if verdict == v1.ReportResponse_VERDICT_UNSPECIFIED {
		return 0, ErrAttemptOver
	}
	return verdict, nil
}
