package redfish

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
)

type action struct {
	Target string `json:"target"`
}

// drive is a VirtualMedia resource.
type drive struct {
	path       string
	Image      string
	Inserted   bool
	MediaTypes []string
	Actions    struct {
		Insert action `json:"#VirtualMedia.InsertMedia"`
		Eject  action `json:"#VirtualMedia.EjectMedia"`
	}
	Oem struct {
		OpenBMC struct{ WebSocketEndpoint string }
	}
}

// takesISO is false for those drives of OpenBMC that only a browser can fill.
func (d drive) takesISO() bool {
	if d.Oem.OpenBMC.WebSocketEndpoint != "" {
		return false
	}
	return slices.Contains(d.MediaTypes, "CD") || slices.Contains(d.MediaTypes, "DVD")
}

// holds goes by the file's name, which is all that some BMCs report.
func (d drive) holds(url string) bool { return path.Base(d.Image) == path.Base(url) }

// medium is a request to fill or to empty a drive.
type medium struct {
	Image                *string
	Inserted             *bool  `json:",omitempty"`
	WriteProtected       *bool  `json:",omitempty"`
	TransferMethod       string `json:",omitempty"`
	TransferProtocolType string `json:",omitempty"`
}

var (
	errNoDrive = providers.Permanent(errors.New("it has no virtual CD drive; netboot by PXE or HTTP"))
	// errNoneListed may pass: OpenBMC lists none while its media service is down.
	errNoneListed = errors.New("its list of virtual drives is empty")
)

// drivePaths lists the virtual drives, which hang under the system or under its manager.
func (s session) drivePaths(sys system) ([]string, error) {
	collection := sys.VirtualMedia.Path
	if collection == "" {
		m, err := s.manager(sys)
		if err != nil {
			return nil, err
		}
		collection = m.VirtualMedia.Path
	}
	if collection == "" {
		return nil, nil
	}
	paths, err := s.members(collection)
	if err != nil {
		return nil, err
	}
	if len(paths) == 0 {
		return nil, errNoneListed
	}
	return paths, nil
}

func (s session) drive(at string) (drive, error) {
	d, _, err := get[drive](s, at)
	d.path = at
	return d, err
}

// InsertMedia tries each drive that takes a CD, since some refuse or are for the BMC's own use.
func (b *BMC) InsertMedia(ctx context.Context, url string) error {
	return b.do(ctx, gate.StepHoldOff, func(s session) error {
		paths, err := s.bootableDrivePaths()
		if errors.Is(err, errNoneListed) {
			return fmt.Errorf("%w: %w; check that virtual media is enabled and licensed", providers.ErrMediaRefused, err)
		}
		if err != nil {
			return err
		}
		var refusals, unread []error
		for _, at := range paths {
			d, err := s.drive(at)
			if s.gotNoAnswer(err) {
				return err
			}
			if err != nil {
				unread = append(unread, fmt.Errorf("reading its virtual drive %s: %w", at, err))
				continue
			}
			if !d.takesISO() {
				continue
			}
			err = s.replaceMedium(d, url)
			if !errors.Is(err, providers.ErrMediaRefused) {
				return err
			}
			refusals = append(refusals, err)
		}
		if len(refusals) > 0 {
			return refusals[0]
		}
		if len(unread) > 0 {
			return unread[0]
		}
		return errNoDrive
	})
}

func (s session) bootableDrivePaths() ([]string, error) {
	sys, err := s.system()
	if err != nil {
		return nil, err
	}
	paths, err := s.drivePaths(sys)
	if err != nil {
		return nil, err
	}
	dell, err := s.idrac(sys)
	if err != nil {
		return nil, err
	}
	return dell.bootable(paths), nil
}

// gotNoAnswer reports whether an error says nothing of what was asked: the link was lost, the BMC was busy, or
// it did not let us in.
func (s session) gotNoAnswer(err error) bool {
	if err == nil {
		return false
	}
	_, lost := errors.AsType[net.Error](err)
	_, garbled := errors.AsType[*json.SyntaxError](err)
	cutShort := errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || s.ctx.Err() != nil
	busy := isBusy(err) || sessionsFull.MatchString(err.Error())
	return lost || garbled || cutShort || busy || providers.IsPermanent(err)
}

// replaceMedium empties the drive first, even of the same URL, whose content differs for each attempt.
func (s session) replaceMedium(d drive, url string) error {
	failure := s.ejectAndInsert(d, url)
	if failure == nil || s.gotNoAnswer(failure) {
		return failure
	}
	// A status of 500 is how many BMCs refuse an image, and also how one in trouble answers everything.
	if _, err := s.drive(d.path); err != nil {
		return err
	}
	return fmt.Errorf("%w at %s: %w; %s", providers.ErrMediaRefused, url, failure, mediaAdvice(url))
}

func mediaAdvice(url string) string {
	const always = "check that the BMC can reach it, and is licensed for virtual media"
	if strings.HasPrefix(strings.ToLower(url), "http://") {
		return always + "; some, such as OpenBMC, mount nothing over HTTP, " +
			"so give the edge --media-tls-addr and the provider an https media_url"
	}
	return always + "; some, such as OpenBMC, must also trust the edge's certificate, which must name the host in media_url"
}

func (s session) ejectAndInsert(d drive, url string) error {
	emptied, err := s.eject(d)
	if err != nil {
		return err
	}
	if err := s.requestInsert(emptied, url); err != nil {
		return err
	}
	isFull := func(d drive) bool { return d.Inserted && d.Image != "" }
	_, err = s.awaitDrive(emptied.path, "it accepted the image and did not mount it", isFull)
	return err
}

// requestInsert tries several forms: some BMCs refuse any field but the image, and others insist on more.
func (s session) requestInsert(d drive, url string) error {
	protocol, _, _ := strings.Cut(strings.ToUpper(url), ":")
	var refusals []error
	for _, body := range []medium{
		{Image: &url},
		{Image: &url, TransferProtocolType: protocol},
		{Image: &url, Inserted: new(true)},
		{Image: &url, Inserted: new(true), WriteProtected: new(true), TransferMethod: "Stream", TransferProtocolType: protocol},
	} {
		var err error
		if d.Actions.Insert.Target != "" {
			err = send(s, http.MethodPost, d.Actions.Insert.Target, body, "")
		} else {
			body.Inserted = new(true)
			err = patch(s, d.path, body)
		}
		if httpStatus(err) != http.StatusBadRequest || isBusy(err) {
			return err
		}
		refusals = append(refusals, err)
	}
	return refusals[0] // the others may be about the fields that were added
}

// eject returns the drive as it then reads, since a BMC may list only the action that applies at the time.
func (s session) eject(d drive) (drive, error) {
	var refusal error
	switch {
	case !d.Inserted && d.Image == "":
		return d, nil
	case d.Actions.Eject.Target != "":
		refusal = send(s, http.MethodPost, d.Actions.Eject.Target, struct{}{}, "")
	default:
		refusal = patch(s, d.path, medium{Inserted: new(false)})
	}
	// A drive that was only half full may refuse, and one that obeys takes a moment.
	isEmpty := func(d drive) bool { return !d.Inserted }
	emptied, err := s.awaitDrive(d.path, "it did not eject the image that it holds", isEmpty)
	if err != nil && refusal != nil && !s.gotNoAnswer(err) {
		return drive{}, refusal
	}
	return emptied, err
}

func (s session) awaitDrive(at, complaint string, wanted func(drive) bool) (drive, error) {
	var d drive
	done, err := loop.Poll(s.ctx, 20*time.Second, func() (_ bool, err error) {
		d, err = s.drive(at)
		return wanted(d), err
	})
	if err != nil {
		return drive{}, err
	}
	if !done {
		return drive{}, errors.New(complaint)
	}
	return d, nil
}

// EjectMedia empties the drives that hold a URL, and leaves an operator's own media alone.
func (b *BMC) EjectMedia(ctx context.Context, url string) error {
	return b.do(ctx, gate.StepHoldOff, func(s session) error {
		sys, err := s.system()
		if err != nil {
			return err
		}
		paths, err := s.drivePaths(sys)
		if err != nil {
			return err
		}
		var failures []error
		for _, at := range paths {
			err := s.ejectIfHolds(at, url)
			if s.gotNoAnswer(err) {
				return err
			}
			failures = append(failures, err)
		}
		return errors.Join(failures...)
	})
}

func (s session) ejectIfHolds(at, url string) error {
	d, err := s.drive(at)
	if err != nil {
		return err
	}
	if !d.holds(url) {
		return nil
	}
	_, err = s.eject(d)
	return err
}
