package edge

import (
	"context"
	"maps"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/network/mac"
	"github.com/metalrun/metalrun/internal/process/loop"
)

const (
	// A machine's repeats of one request within quietSeconds are one sighting, so that a boot loop or a
	// flood cannot fill the event log.
	quietSeconds = 60
	// Past these, sightings are dropped and counted.
	maxSightings = 64_000
	maxUnknown   = 1000
	// sightingsPerReport paces them to about 1,000 a second, so that a storm does not become one for Postgres.
	sightingsPerReport = 500
)

// reporter tells the apiserver what the edge serves and whom it has seen, off the path of requests.
type reporter struct {
	*edge
	due loop.Signal

	mu      sync.Mutex
	state   *v1.ReportEdgeRequest
	known   []*v1.Sighting
	unknown map[mac.Addr]*v1.Sighting
}

func newReporter(e *edge) *reporter {
	return &reporter{
		edge:    e,
		due:     loop.NewSignal(),
		state:   &v1.ReportEdgeRequest{EdgeId: e.EdgeID, PreparesImages: e.ImageCacheBytes > 0},
		unknown: map[mac.Addr]*v1.Sighting{},
	}
}

func (r *reporter) acknowledge(position *v1.BootPosition, machines int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !proto.Equal(r.state.GetPosition(), position) {
		r.due.Raise()
	}
	r.state.Position = position
	r.state.MachineCount = int32(machines)
}

func (r *reporter) setError(err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.state.LastError = ""
	if err != nil {
		r.state.LastError = clip(err.Error())
	}
}

// clip makes text short, and fit to be stored.
func clip(text string) string {
	text = text[:min(len(text), 900)]
	text = strings.ReplaceAll(text, "\x00", "")
	return strings.ToValidUTF8(text, "")
}

// claimSighting reports whether a request is the first of its kind in quietSeconds. Of several at once, one is.
func (m *machine) claimSighting(kind resource) bool {
	now := uint32(time.Now().Unix())
	last := m.reported[kind].Load()
	if now-last < quietSeconds {
		return false
	}
	return m.reported[kind].CompareAndSwap(last, now)
}

// saw notes a request. m is nil for an unknown MAC, and from may be nil.
func (r *reporter) saw(m *machine, kind resource, addr mac.Addr, from net.Addr, outcome string) {
	if m != nil && !m.claimSighting(kind) {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if m == nil && r.unknown[addr] != nil {
		return
	}
	if (m == nil && len(r.unknown) >= maxUnknown) || (m != nil && len(r.known) >= maxSightings) {
		r.metrics.dropped.Inc()
		return
	}
	seen := &v1.Sighting{Ts: timestamppb.Now(), Resource: resourceNames[kind], Outcome: clip(outcome)}
	if addr != (mac.Addr{}) {
		seen.Mac = addr.String()
	}
	if from != nil {
		seen.Ip, _, _ = net.SplitHostPort(from.String())
	}
	if m == nil {
		r.unknown[addr] = seen
	} else {
		seen.MachineId = m.id
		r.known = append(r.known, seen)
	}
}

func (r *reporter) run(ctx context.Context) {
	var lastReport, lastSightings time.Time
	var reported *v1.ReportEdgeRequest
	rounds := loop.Loop{Name: "report", Every: 500 * time.Millisecond, Wake: r.due, Timeout: 10 * time.Second}
	rounds.Run(ctx, r.log, func(ctx context.Context) error {
		report := r.snapshot()
		// Acknowledgements go at once; sightings wait to make a batch.
		if time.Since(lastSightings) >= 400*time.Millisecond {
			report.Sightings = r.peek()
			lastSightings = time.Now()
		}
		if proto.Equal(report, reported) && time.Since(lastReport) < 4*time.Second {
			return nil
		}
		// These are no reason for a report, and only ride along.
		sent := proto.CloneOf(report)
		sent.BootFiles = r.bootFiles()
		sent.Requests = r.metrics.total()
		err := r.send(ctx, sent)
		if err == nil || status.Code(err) == codes.InvalidArgument {
			r.drop(report.GetSightings())
			report.Sightings = nil
			reported = report
			lastReport = time.Now()
		}
		return err
	})

	farewell, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	report := r.snapshot()
	report.Leaving = true
	report.Sightings = r.peek()
	_, _ = r.api.ReportEdge(farewell, report) // otherwise steps wait for this edge until it times out
}

// send goes on for a moment after ctx has ended. A report that was abandoned could be stored after the farewell,
// and the edge would count as live again.
func (r *reporter) send(ctx context.Context, report *v1.ReportEdgeRequest) error {
	lingering, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, cancel) })
	defer stop()
	_, err := r.api.ReportEdge(lingering, report)
	return err
}

func (r *reporter) snapshot() *v1.ReportEdgeRequest {
	r.mu.Lock()
	defer r.mu.Unlock()
	return proto.CloneOf(r.state)
}

// peek returns the next batch of sightings. They stay queued until drop, so an outage loses none.
func (r *reporter) peek() []*v1.Sighting {
	r.mu.Lock()
	defer r.mu.Unlock()
	count := min(len(r.known), sightingsPerReport)
	batch := slices.Clone(r.known[:count])
	return slices.AppendSeq(batch, maps.Values(r.unknown))
}

func (r *reporter) drop(sent []*v1.Sighting) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, seen := range sent {
		if seen.GetMachineId() != "" {
			r.known[0] = nil // so that it can be freed
			r.known = r.known[1:]
		} else {
			addr, _ := mac.Parse(seen.GetMac())
			delete(r.unknown, addr)
		}
	}
}
