package redfish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/metalrun/metalrun/internal/loop"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
)

type action struct {
	Target string `json:"target"`
}

// drive is a VirtualMedia resource.
type drive struct {
	Image      string
	Inserted   bool
	MediaTypes []string
	Actions    struct {
		Insert action `json:"#VirtualMedia.InsertMedia"`
		Eject  action `json:"#VirtualMedia.EjectMedia"`
	}
}

// medium is a request to fill or to empty a drive.
type medium struct {
	Image                *string
	Inserted             *bool  `json:",omitempty"`
	TransferProtocolType string `json:",omitempty"`
}

// drives returns the paths of the virtual drives, which hang under the system or under its manager.
func (s session) drives() ([]string, error) {
	sys, err := s.system()
	if err == nil && sys.VirtualMedia.Path == "" {
		var m manager
		m, err = s.manager(sys)
		sys.VirtualMedia = m.VirtualMedia
	}
	if err != nil {
		return nil, err
	}
	return s.members(sys.VirtualMedia.Path)
}

// InsertMedia tries each drive that takes a CD, since some refuse or are for the BMC's own use.
func (b *BMC) InsertMedia(ctx context.Context, url string) error {
	return b.do(ctx, gate.StepHoldOff, func(s session) error {
		paths, err := s.drives()
		for _, path := range paths {
			d, _, driveErr := get[drive](s, path)
			if driveErr == nil && !slices.Contains(d.MediaTypes, "CD") && !slices.Contains(d.MediaTypes, "DVD") {
				continue
			}
			if driveErr == nil {
				driveErr = s.insert(path, d, url)
			}
			if driveErr == nil {
				return nil
			}
			if _, lost := errors.AsType[net.Error](driveErr); lost || isBusy(driveErr) || providers.IsPermanent(driveErr) {
				return driveErr
			}
			if err == nil {
				err = fmt.Errorf("%w at %s: %w; check that the BMC can reach it, and is licensed for virtual media", providers.ErrMediaRefused, url, driveErr)
			}
		}
		return cmp.Or(err, providers.Permanent(errors.New("it has no virtual CD drive; netboot by PXE or HTTP")))
	})
}

// insert empties the drive first, even of the same URL, whose content differs for each attempt.
func (s session) insert(path string, d drive, url string) (err error) {
	if err := s.eject(path, d); err != nil {
		return err
	}
	// Some BMCs refuse any field but the image, and others insist on one.
	protocol, _, _ := strings.Cut(strings.ToUpper(url), ":")
	for _, body := range []medium{{Image: &url}, {Image: &url, TransferProtocolType: protocol}, {Image: &url, Inserted: new(true)}} {
		if d.Actions.Insert.Target != "" {
			err = send(s, http.MethodPost, d.Actions.Insert.Target, body, "")
		} else {
			body.Inserted = new(true)
			err = patch(s, path, body)
		}
		if httpStatus(err) != http.StatusBadRequest {
			break
		}
	}
	if err != nil {
		return err
	}
	return s.awaitDrive(path, "it accepted the image and did not mount it", func(d drive) bool { return d.Inserted && d.Image != "" })
}

func (s session) eject(path string, d drive) (err error) {
	switch {
	case !d.Inserted && d.Image == "":
		return nil
	case d.Actions.Eject.Target != "":
		err = send(s, http.MethodPost, d.Actions.Eject.Target, struct{}{}, "")
	default:
		err = patch(s, path, medium{Inserted: new(false)})
	}
	// A drive that was only half full may refuse, and one that obeys takes a moment.
	if emptied := s.awaitDrive(path, "it did not eject the image that it holds", func(d drive) bool { return !d.Inserted }); emptied != nil {
		return cmp.Or(err, emptied)
	}
	return nil
}

func (s session) awaitDrive(path, complaint string, wanted func(drive) bool) error {
	done, err := loop.Poll(s.ctx, 20*time.Second, func() (bool, error) {
		d, _, err := get[drive](s, path)
		return wanted(d), err
	})
	if !done {
		return cmp.Or(err, errors.New(complaint))
	}
	return nil
}

// EjectMedia empties the drives that hold a URL, and leaves an operator's own media alone.
func (b *BMC) EjectMedia(ctx context.Context, url string) error {
	return b.do(ctx, gate.StepHoldOff, func(s session) error {
		paths, err := s.drives()
		for _, at := range paths {
			// Some BMCs report the file's name alone.
			if d, _, _ := get[drive](s, at); path.Base(d.Image) == path.Base(url) {
				err = cmp.Or(err, s.eject(at, d))
			}
		}
		return err
	})
}
