package control_test

import (
	"context"
	"crypto/rand"
	"encoding/base64"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/types/known/fieldmaskpb"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/test/harness"
)

// neighbours is a site with a tenant that makes trouble, and staff whose calls are timed.
type neighbours struct {
	*benchSite
	tenant, other *client.Client
}

// The staff have the first five machines, and the tenants one each after those.
const staffMachines, tenantMachine, otherMachine = 5, 5, 6

func newNeighbours(b *testing.B) neighbours {
	n := neighbours{benchSite: newSite(b, 7)}
	n.tenant = n.tenantOf("noisy", tenantMachine)
	n.other = n.tenantOf("other", otherMachine)
	return n
}

func (n neighbours) tenantOf(customer string, index int) *client.Client {
	owned := machine(index)
	owned.Spec.CustomerId = customer
	n.RegisterMachine(owned)
	api := harness.Must(client.Dial(n.APIAddr, n.tokenOf(customer, customer)))(n)
	n.Cleanup(func() { api.Close() })
	return api
}

func (n neighbours) tokenOf(customer, name string) string {
	request := &v1.CreateTokenRequest{Token: &v1.Token{Name: name, Role: "operator", CustomerId: customer}}
	return harness.Must(n.Tokens.CreateToken(n.Ctx, request))(n).GetSecret()
}

// insist repeats a tenant's call while it is over its rate limit.
func (n neighbours) insist(call func() error) error {
	return errorOf(client.Retry(n.Ctx, func() (struct{}, error) { return struct{}{}, call() }))
}

func setLabel(ctx context.Context, api *client.Client, index int, value string) error {
	return errorOf(api.Machines.UpdateMachine(ctx, &v1.UpdateMachineRequest{
		Machine:    &v1.Machine{MachineId: id(index), Labels: map[string]string{"note": value}},
		UpdateMask: &fieldmaskpb.FieldMask{Paths: []string{"labels.note"}},
	}))
}

// A victim returns a call whose time is measured.
type victim func(n neighbours) func(int) error

// editSeen is the time from an edit to its event.
func editSeen(n neighbours) func(int) error {
	request := &v1.WatchEventsRequest{Filter: "type=machine.updated machine_id=" + id(0)}
	watch := harness.Must(n.Events.WatchEvents(n.Ctx, request))(n)
	harness.Must(watch.Header())(n)
	return func(int) error {
		n.OK(setLabel(n.Ctx, n.Client, 0, rand.Text()))
		return errorOf(watch.Recv())
	}
}

func seedFetched(n neighbours) func(int) error {
	return func(int) error {
		if code, body := n.edge.Get("/cloud-init/" + id(0) + "/meta-data"); code != 200 {
			return fmt.Errorf("the edge said %d: %s", code, body)
		}
		return nil
	}
}

// rolledOut is the time of a whole rollout of five machines.
func rolledOut(n neighbours) func(int) error {
	return func(int) error {
		rollout := harness.Must(n.Rollouts.StartRollout(n.Ctx, &v1.StartRolloutRequest{
			RequestId:      rand.Text(),
			Filter:         "machine_id<" + id(staffMachines),
			Type:           "UPGRADE",
			PlanId:         n.plan,
			MaxUnavailable: staffMachines,
		}))(n)
		for _, err := range n.WatchRollout(n.Ctx, rollout.GetRolloutId()) {
			n.OK(err)
		}
		return nil
	}
}

// A load sets itself up, and returns one round of its trouble, which four goroutines repeat.
type load func(n neighbours) func(context.Context)

// costlyTemplates tries to store a bomb, stores the costliest template that is allowed, and fetches it.
func costlyTemplates(n neighbours) func(context.Context) {
	put := func(ctx context.Context, source string) error {
		profile := &v1.BootProfile{ProfileId: "p", MachineId: id(tenantMachine), UserData: source}
		return errorOf(n.tenant.Profiles.PutBootProfile(ctx, &v1.PutBootProfileRequest{Profile: profile}))
	}
	labelled := machine(tenantMachine)
	labelled.Spec.CustomerId = "noisy"
	for i := range 250 {
		labelled.Labels[fmt.Sprint("key", i)] = "value"
	}
	n.RegisterMachine(labelled)
	n.OK(put(n.Ctx, `{{range .Labels}}`+strings.Repeat(`{{$a := printf "%100s" .}}`, 35)+`{{end}}`))
	n.AwaitEdges()
	if code, body := n.edge.Get("/cloud-init/" + id(tenantMachine) + "/user-data"); code != 200 {
		n.Fatal(body)
	}
	bomb := `{{$a := "xxxxxxxx"}}` + strings.Repeat(`{{$a = print $a $a}}`, 30)
	return func(ctx context.Context) {
		_ = put(ctx, bomb)
		n.edge.Get("/cloud-init/" + id(tenantMachine) + "/user-data")
	}
}

// costlyFilters opens 900 watches whose filters fill the limit, and edits the machine that they look at.
func costlyFilters(n neighbours) func(context.Context) {
	filters := []string{"actor=" + strings.Repeat("*a", 8000), strings.Repeat("actor=*q*z OR ", 1100) + "actor=none"}
	for i := range 900 {
		n.OK(n.insist(func() error {
			watch := harness.Must(n.tenant.Events.WatchEvents(n.Ctx, &v1.WatchEventsRequest{Filter: filters[i%2]}))(n)
			if header, _ := watch.Header(); header == nil {
				return errorOf(watch.Recv())
			}
			return nil
		}))
	}
	return func(ctx context.Context) { _ = setLabel(ctx, n.tenant, tenantMachine, rand.Text()) }
}

// largeEvents saves a profile of 1 MB a hundred times. Then both tenants read the log from its start.
func largeEvents(n neighbours) func(context.Context) {
	noise := make([]byte, 750_000)
	for range 100 {
		_, _ = rand.Read(noise)
		script := "#!/bin/sh\n#" + base64.StdEncoding.EncodeToString(noise)
		profile := &v1.BootProfile{ProfileId: "p", MachineId: id(tenantMachine), UserData: script}
		harness.Must(n.tenant.Profiles.PutBootProfile(n.Ctx, &v1.PutBootProfileRequest{Profile: profile}))(n)
	}
	return func(ctx context.Context) {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		var reading sync.WaitGroup
		for _, api := range []*client.Client{n.tenant, n.other} {
			reading.Go(func() {
				for _, err := range api.WatchEvents(ctx, "", "0") {
					if err != nil {
						return // the second is up
					}
				}
			})
		}
		reading.Wait()
	}
}

// stalledStreams opens 900 watches that are never read, half of them over REST, and keeps saving a profile of 1 MB.
func stalledStreams(n neighbours) func(context.Context) {
	token := n.tokenOf("noisy", "stalled")
	conn := harness.Must(grpc.NewClient(n.APIAddr,
		grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithStaticStreamWindowSize(64<<10)))(n)
	n.Cleanup(func() { conn.Close() })
	asTenant := metadata.AppendToOutgoingContext(n.Ctx, "authorization", "Bearer "+token)
	for range 450 {
		n.OK(n.insist(func() error {
			watch := harness.Must(v1.NewEventServiceClient(conn).WatchEvents(asTenant, &v1.WatchEventsRequest{}))(n)
			if header, _ := watch.Header(); header == nil {
				return errorOf(watch.Recv())
			}
			return nil
		}))
		n.Until("a REST watch is open", func() bool {
			request := harness.Must(http.NewRequestWithContext(n.Ctx, http.MethodGet, "http://"+n.APIAddr+"/v1/events:watch", nil))(n)
			request.Header.Set("Authorization", "Bearer "+token)
			resp := harness.Must(http.DefaultClient.Do(request))(n) //nolint:bodyclose // at the end of the benchmark
			n.Cleanup(func() { resp.Body.Close() })
			return resp.StatusCode == http.StatusOK
		})
	}
	save := func(ctx context.Context) error {
		script := "#!/bin/sh\n#" + strings.Repeat(rand.Text(), 38_000)
		profile := &v1.BootProfile{ProfileId: "p", MachineId: id(tenantMachine), UserData: script}
		return errorOf(n.tenant.Profiles.PutBootProfile(ctx, &v1.PutBootProfileRequest{Profile: profile}))
	}
	for range 20 {
		n.OK(n.insist(func() error { return save(n.Ctx) }))
	}
	return func(ctx context.Context) {
		_ = save(ctx)
		_ = loop.Pause(ctx, time.Second, nil)
	}
}

// waitingRollouts starts 1,500 that wait for a busy machine, and keeps waking them.
func waitingRollouts(n neighbours) func(context.Context) {
	slow := machine(tenantMachine, "fake/step-delay", "1h")
	slow.Spec.CustomerId = "noisy"
	n.RegisterMachine(slow)
	harness.Must(n.start(id(tenantMachine)))(n)
	for range 1500 {
		request := &v1.StartRolloutRequest{RequestId: rand.Text(), Filter: "machine_id=*", Type: "UPGRADE", PlanId: n.plan}
		n.OK(n.insist(func() error { return errorOf(n.tenant.Rollouts.StartRollout(n.Ctx, request)) }))
	}
	return func(ctx context.Context) {
		request := &v1.StartRolloutRequest{RequestId: rand.Text(), Filter: "machine_id=*", Type: "UPGRADE", PlanId: n.plan}
		rollout, _ := n.tenant.Rollouts.StartRollout(ctx, request)
		_, _ = n.tenant.Rollouts.CancelRollout(ctx, &v1.CancelRolloutRequest{RolloutId: rollout.GetRolloutId()})
		_ = loop.Pause(ctx, time.Second, nil)
	}
}

// measure returns the p99 of 200 calls in milliseconds, and the most memory that was seen between them.
func (n neighbours) measure(call func(int) error) (p99, memory float64) {
	var took []time.Duration
	for range 200 {
		took = append(took, n.timed(1, call)...)
		memory = max(memory, n.ownMemory())
		time.Sleep(15 * time.Millisecond)
	}
	slices.Sort(took)
	return took[len(took)*99/100-1].Seconds() * 1000, memory
}

// BenchmarkIsolation times one caller, first on a quiet site and then beside a tenant's worst.
func BenchmarkIsolation(b *testing.B) {
	for _, c := range []struct {
		name   string
		load   load
		victim victim
	}{
		{"templates", costlyTemplates, seedFetched},
		{"filters", costlyFilters, editSeen},
		{"large events", largeEvents, editSeen},
		{"stalled streams", stalledStreams, editSeen},
		{"rollouts", waitingRollouts, rolledOut},
	} {
		b.Run(c.name, func(b *testing.B) {
			n := newNeighbours(b)
			call := c.victim(n)
			quiet, quietMemory := n.measure(call)

			round := c.load(n)
			ctx, stop := context.WithCancel(n.Ctx)
			var trouble sync.WaitGroup
			for range 4 {
				trouble.Go(func() {
					for loop.Pause(ctx, 10*time.Millisecond, nil) == nil {
						round(ctx)
					}
				})
			}
			loaded, loadedMemory := n.measure(call)
			stop()
			trouble.Wait()
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(quiet, "quiet-p99-ms")
			b.ReportMetric(loaded, "loaded-p99-ms")
			b.ReportMetric(loadedMemory-quietMemory, "more-MB")
		})
	}
}
