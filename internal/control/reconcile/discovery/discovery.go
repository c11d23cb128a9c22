// Package discovery carries out scans: it asks addresses for Redfish, and brings the inventory in step
// with the hardware that answers.
package discovery

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"strconv"
	"sync"
	"time"

	"golang.org/x/time/rate"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/events"
	"github.com/metalrun/metalrun/internal/control/providerhost"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/network/iprange"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// Run works through the scans, oldest first, until ctx ends. It must run on one executor at a time. Its
// successor goes on from the last batch that was stored, and repeating a batch changes nothing.
func Run(ctx context.Context, s *providerhost.Site, feed *events.Feed, log *slog.Logger) {
	started, stop := feed.Signal(func(event store.Event) bool { return event.GetType() == "discovery.scan_started" })
	defer stop()
	loop.Loop{Name: "discovery", Every: 10 * time.Second, Wake: started}.Run(ctx, log, func(ctx context.Context) error {
		scan, err := s.Store.NextScan(ctx)
		if err != nil {
			return err
		}
		if scan == nil {
			return nil
		}
		ctx = store.WithActor(ctx, scan.GetScanId())
		scanner, err := newScanner(ctx, s, scan)
		if err != nil {
			return err
		}
		if err := scanner.run(ctx, scan); err != nil {
			return err
		}
		started.Raise()
		return nil
	})
}

// scanner carries out one scan.
type scanner struct {
	site    *providerhost.Site
	req     *v1.StartScanRequest
	created time.Time

	scheme, port string
	hosts        []string
	covered      map[string]bool
	batchSize    int
	pace         *rate.Limiter

	// known is read by many goroutines while a batch is asked, and changed by one while it is settled.
	known *inventory
	// answers has each BMC asked once in a batch, however many machines depend on what it says.
	answers *sync.Map
}

func newScanner(ctx context.Context, s *providerhost.Site, scan *v1.Scan) (*scanner, error) {
	req := scan.GetRequest()
	addresses, err := iprange.Expand(req.GetRanges()...)
	if err != nil {
		return nil, err
	}
	known, err := loadInventory(ctx, s.Store, req)
	if err != nil {
		return nil, err
	}
	scheme := "redfish"
	defaultPort := 443
	if req.GetPlainHttp() {
		scheme = "redfish+http"
		defaultPort = 80
	}
	perSecond := cmp.Or(int(req.GetRate()), 20)
	made := &scanner{
		site:      s,
		req:       req,
		created:   scan.GetCreatedAt().AsTime(),
		known:     known,
		scheme:    scheme,
		port:      strconv.Itoa(cmp.Or(int(req.GetPort()), defaultPort)),
		covered:   map[string]bool{},
		batchSize: 4 * perSecond,
		pace:      rate.NewLimiter(rate.Limit(perSecond), 1),
	}
	for _, addr := range addresses {
		made.hosts = append(made.hosts, addr.String())
		made.covered[addr.String()] = true
	}
	return made, nil
}

func (s *scanner) run(ctx context.Context, scan *v1.Scan) error {
	for scan.GetPhase() == v1.Scan_RUNNING {
		progress, err := s.runBatch(ctx, scan)
		if err != nil {
			return err
		}
		if int(scan.GetProbed())+progress.Probed == len(s.hosts) && len(progress.Deferred) == 0 {
			missing, err := s.unreachable(ctx, scan.GetScanId(), progress.Findings)
			if err != nil {
				return err
			}
			progress.Findings = append(progress.Findings, missing...)
		}
		scan, err = s.site.Store.AdvanceScan(ctx, scan, progress)
		if err != nil {
			return err
		}
	}
	return nil
}

// runBatch takes the next addresses of the ranges, or once there are none, the next that were deferred.
func (s *scanner) runBatch(ctx context.Context, scan *v1.Scan) (store.ScanProgress, error) {
	rest := s.hosts[scan.GetProbed():]
	progress := store.ScanProgress{Probed: min(len(rest), s.batchSize), Deferred: slices.Clone(scan.GetDeferred())}
	batch := rest[:progress.Probed]
	firstPass := len(batch) > 0
	if !firstPass {
		size := min(len(progress.Deferred), s.batchSize)
		batch = progress.Deferred[:size]
		progress.Deferred = progress.Deferred[size:]
	}
	answers, err := s.askAll(ctx, batch)
	if err != nil {
		return progress, err
	}

	askOldBMC := s.oldBMCAsker(ctx)
	for _, a := range answers {
		due := now
		if firstPass {
			due = s.known.turnOf(a, askOldBMC)
		}
		switch due {
		case afterAllAnswers:
			progress.Deferred = slices.Insert(progress.Deferred, 0, a.host)
		case afterAllMoves:
			progress.Deferred = append(progress.Deferred, a.host)
		case now:
			findings, err := s.known.settle(ctx, a, askOldBMC)
			if err != nil {
				return progress, err
			}
			progress.Findings = append(progress.Findings, findings...)
		}
	}
	return progress, context.Cause(ctx)
}

func (s *scanner) askAll(ctx context.Context, hosts []string) ([]answer, error) {
	s.answers = &sync.Map{}
	answers := make([]answer, len(hosts))
	var asking sync.WaitGroup
	for i, host := range hosts {
		if err := s.pace.Wait(ctx); err != nil {
			break
		}
		asking.Go(func() { answers[i] = s.answerAt(ctx, host, s.port) })
	}
	asking.Wait()
	for _, a := range answers {
		s.known.noteSeen(a)
	}
	// This asks the old BMCs of machines that seem to have moved, all at once, since each may be slow to fail.
	for _, a := range answers {
		asking.Go(func() { s.known.turnOf(a, s.oldBMCAsker(ctx)) })
	}
	asking.Wait()
	return answers, context.Cause(ctx)
}

// unreachable reports the machines that should have answered in the ranges, and have turned up nowhere.
func (s *scanner) unreachable(ctx context.Context, scanID string, unstored []*v1.Finding) ([]*v1.Finding, error) {
	found, err := s.site.Store.ScannedMachines(ctx, scanID)
	if err != nil {
		return nil, err
	}
	for _, finding := range unstored {
		found[finding.GetMachineId()] = true
	}
	var findings []*v1.Finding
	for _, host := range s.hosts {
		for _, machine := range s.known.behind(host, s.port) {
			tooNew := machine.GetCreatedAt().AsTime().After(s.created)
			if found[machine.GetMachineId()] || tooNew || !speaksRedfish(machine) {
				continue
			}
			found[machine.GetMachineId()] = true
			findings = append(findings, &v1.Finding{
				BmcEndpoint: machine.GetSpec().GetBmcEndpoint(), MachineId: machine.GetMachineId(), Outcome: v1.Finding_UNREACHABLE,
				Message: "it does not answer at its bmc_endpoint",
			})
		}
	}
	return findings, nil
}
