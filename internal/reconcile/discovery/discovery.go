// Package discovery carries out scans: it asks addresses for Redfish, and brings the inventory in step
// with the hardware that answers.
package discovery

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net"
	"slices"
	"strconv"
	"sync"
	"time"

	"golang.org/x/time/rate"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/events"
	"github.com/metalrun/metalrun/internal/iprange"
	"github.com/metalrun/metalrun/internal/loop"
	"github.com/metalrun/metalrun/internal/site"
	"github.com/metalrun/metalrun/internal/store"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
	"github.com/metalrun/metalrun/providers/redfish"
)

// Run works through the scans, oldest first, until ctx ends. It must run on one executor at a time. Its
// successor goes on from the last batch that was stored, and repeating a batch changes nothing.
func Run(ctx context.Context, s *site.Site, feed *events.Feed, log *slog.Logger) {
	started, stop := feed.Signal(func(event store.Event) bool { return event.GetType() == "discovery.scan_started" })
	defer stop()
	gates := &gate.Set{}
	loop.Loop{Name: "discovery", Every: 10 * time.Second, Wake: started}.Run(ctx, log, func(ctx context.Context) error {
		scan, err := s.Store.NextScan(ctx)
		if scan == nil || err != nil {
			return err
		}
		if err := (&scanner{site: s, gates: gates, req: scan.GetRequest()}).run(store.WithActor(ctx, scan.GetScanId()), scan); err != nil {
			return err
		}
		started.Raise()
		return nil
	})
}

type scanner struct {
	site  *site.Site
	gates *gate.Set
	req   *v1.StartScanRequest
	known *inventory
}

func (s *scanner) run(ctx context.Context, scan *v1.Scan) error {
	addresses, err := iprange.Expand(s.req.GetRanges()...)
	if err != nil {
		return err
	}
	if s.known, err = loadInventory(ctx, s.site.Store, s.req); err != nil {
		return err
	}
	perSecond := cmp.Or(int(s.req.GetRate()), 20)
	pace := rate.NewLimiter(rate.Limit(perSecond), 1)

	for scan.GetPhase() == v1.Scan_RUNNING {
		progress, batch := store.ScanProgress{Deferred: slices.Clone(scan.GetDeferred())}, []string{}
		rest := addresses[scan.GetProbed():]
		if progress.Probed = min(len(rest), 4*perSecond); progress.Probed == 0 {
			size := min(len(progress.Deferred), 4*perSecond)
			batch, progress.Deferred = progress.Deferred[:size], progress.Deferred[size:]
		}
		for _, addr := range rest[:progress.Probed] {
			batch = append(batch, addr.String())
		}

		answers := make([]answer, len(batch))
		var asking sync.WaitGroup
		for i := 0; i < len(batch) && pace.Wait(ctx) == nil; i++ {
			asking.Go(func() { answers[i] = s.ask(ctx, batch[i]) })
		}
		if asking.Wait(); ctx.Err() != nil {
			return context.Cause(ctx)
		}
		for i, a := range answers {
			if progress.Probed > 0 && s.known.wouldReplace(a) {
				progress.Deferred = append(progress.Deferred, batch[i])
				continue
			}
			findings, err := s.known.settle(ctx, a)
			if err != nil {
				return err
			}
			progress.Findings = append(progress.Findings, findings...)
		}
		if scan, err = s.site.Store.AdvanceScan(ctx, scan, progress); err != nil {
			return err
		}
	}
	return nil
}

// answer is what one address said. With no systems and no error, nothing there speaks Redfish.
type answer struct {
	bmc          providers.BMCEndpoint
	credentialID string
	systems      []redfish.Identity
	err          error
}

func (s *scanner) ask(ctx context.Context, addr string) (a answer) {
	a.bmc = providers.BMCEndpoint{Scheme: "redfish", HostPort: net.JoinHostPort(addr, strconv.Itoa(cmp.Or(int(s.req.GetPort()), 443)))}
	if s.req.GetPlainHttp() {
		a.bmc = providers.BMCEndpoint{Scheme: "redfish+http", HostPort: net.JoinHostPort(addr, strconv.Itoa(cmp.Or(int(s.req.GetPort()), 80)))}
	}
	greeting, cancel := context.WithTimeout(ctx, 20*time.Second)
	defer cancel()
	if !redfish.Answers(greeting, a.bmc) {
		return a
	}

	// The credential that is known to work goes first, so that a rescan costs no failed login.
	ids := slices.Clone(s.req.GetCredentialRefs())
	for _, machine := range s.known.behind(a.bmc.HostPort) {
		if i := slices.Index(ids, machine.GetSpec().GetBmcCredentialRef()); i > 0 {
			ids[0], ids[i] = ids[i], ids[0]
		}
	}
	ctx, cancel = context.WithTimeout(ctx, 3*time.Minute)
	defer cancel()
	var lender providers.Site = s.site
	if s.req.GetAcceptNewCertificates() {
		lender = trusting{s.site}
	}
	for _, a.credentialID = range ids {
		machine := &v1.Machine{MachineId: addr, Spec: &v1.MachineSpec{BmcCredentialRef: a.credentialID}}
		a.systems, a.err = (&redfish.BMC{Machine: machine, Endpoint: a.bmc, Site: lender, Gates: s.gates}).Systems(ctx)
		if !errors.Is(a.err, providers.ErrLoginRefused) {
			break
		}
	}
	return a
}

// trusting replaces a pin that differs.
type trusting struct{ *site.Site }

func (t trusting) Trust(ctx context.Context, peer, identity string) error {
	err := t.Site.Trust(ctx, peer, identity)
	if errors.Is(err, providers.ErrPinChanged) {
		_, err = t.Store.AcceptPin(ctx, peer, identity)
	}
	return err
}
