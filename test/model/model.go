// Package model drives the public API at random, as the site's staff and two tenants at once, and then proves
// from what was recorded that the safety rules held. It knows nothing of the servers' insides, so it also runs
// against an earlier release.
package model

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/test/harness"
)

// fleetSize is small, so that callers meet on the same machines.
const fleetSize = 24

// World is a site with two tenants, and the record of what was done to it. Its machines are named w-*.
type World struct {
	*harness.Site
	staff   *caller
	tenants []*caller
	// ids counts the names that have been made up.
	ids atomic.Int64
	// batches counts the batches of new machines.
	batches atomic.Int64

	mu       sync.Mutex
	problems []string
	// calls counts the outcomes of each RPC.
	calls map[string]map[codes.Code]int
}

// caller is the staff or a tenant. All that a tenant writes has its secret in it.
type caller struct {
	*client.Client
	customer, secret string
}

func (c *caller) cluster() string { return c.secret + "-cluster" }

// New fills a site whose apiservers are ready at some addresses.
func New(s *harness.Site, addrs ...string) *World {
	w := &World{Site: s, calls: map[string]map[codes.Code]int{}}
	w.staff = w.connect(addrs[0], harness.Token, &caller{secret: "site"})
	for i, tenant := range []*caller{{customer: "alpha", secret: "walrus"}, {customer: "bravo", secret: "quince"}} {
		request := &v1.CreateTokenRequest{Token: &v1.Token{Name: tenant.customer, Role: "operator", CustomerId: tenant.customer}}
		token := harness.Must(s.Tokens.CreateToken(s.Ctx, request))(s)
		w.tenants = append(w.tenants, w.connect(addrs[(i+1)%len(addrs)], token.GetSecret(), tenant))
		join := &v1.JoinMaterial{
			ApiServerEndpoint: "127.0.0.1:1",
			Token:             "abcdef.0123456789abcdef",
			CaCertHashes:      []string{"sha256:" + strings.Repeat("0", 64)},
		}
		cluster := &v1.Cluster{ClusterId: tenant.cluster(), CustomerId: tenant.customer, Join: join}
		harness.Must(s.Clusters.PutCluster(s.Ctx, &v1.PutClusterRequest{Cluster: cluster}))(s)
	}
	for i := range fleetSize {
		owner := w.tenants[i%2]
		s.Register(`{"machine_id": "w-%d", "labels": {"fleet": "w", "rack": "r%d", "fake/step-delay": "%dms"}, `+
			`"spec": {"customer_id": %q, "target_cluster_ref": %q}}`,
			i, i%3, 3*(i%4), owner.customer, owner.cluster())
	}
	return w
}

func (w *World) connect(addr, token string, c *caller) *caller {
	record := func(
		ctx context.Context, method string, req, reply any,
		conn *grpc.ClientConn, invoke grpc.UnaryInvoker, options ...grpc.CallOption,
	) error {
		err := invoke(ctx, method, req, reply, conn, options...)
		w.noteCall(method, err)
		w.checkSecrecy(c, method, fmt.Sprint(req), fmt.Sprint(reply, err))
		return err
	}
	c.Client = harness.Must(client.Dial(addr, token, grpc.WithChainUnaryInterceptor(record)))(w)
	w.Cleanup(func() { c.Close() })
	return c
}

func (w *World) complain(format string, args ...any) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.problems = append(w.problems, fmt.Sprintf(format, args...))
}

func (w *World) noteCall(method string, err error) {
	code := status.Code(err)
	if code == codes.Internal || code == codes.Unknown || code == codes.DataLoss {
		w.complain("internal: %s gave %v", method, err)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.calls[method] == nil {
		w.calls[method] = map[codes.Code]int{}
	}
	w.calls[method][code]++
}

// checkSecrecy requires that a tenant is told no word of another's that it has not said itself.
func (w *World) checkSecrecy(c *caller, method, asked, told string) {
	if c.customer == "" {
		return
	}
	for _, word := range w.wordsOfOther(c) {
		if at := strings.Index(told, word); at >= 0 && !strings.Contains(asked, word) {
			w.complain("leak: %s showed %s: %s", method, c.customer, told[max(at-60, 0):min(at+60, len(told))])
		}
	}
}

func (w *World) wordsOfOther(c *caller) []string {
	other := w.tenants[0]
	if other == c {
		other = w.tenants[1]
	}
	return []string{other.secret, other.customer}
}

// Drive has several actors make calls while more says so. Each one's choices follow from the seed; how they
// interleave does not.
func (w *World) Drive(seed uint64, more func() bool) {
	watching, stopWatching := context.WithCancel(w.Ctx)
	var watchers, actors sync.WaitGroup
	for _, tenant := range w.tenants {
		watchers.Go(func() {
			for event, err := range tenant.WatchEvents(watching, "", "0") {
				if err != nil && watching.Err() == nil {
					w.complain("watch: that of %s ended with %v", tenant.customer, err)
				}
				w.checkSecrecy(tenant, "WatchEvents", "", event.String())
			}
		})
	}
	for i, c := range []*caller{w.staff, w.staff, w.staff, w.tenants[0], w.tenants[0], w.tenants[1], w.tenants[1]} {
		a := &actor{World: w, caller: c, random: rand.New(rand.NewPCG(seed, uint64(i)))}
		actors.Go(func() {
			for more() && w.Ctx.Err() == nil {
				a.act()
				time.Sleep(time.Duration(a.random.IntN(60)) * time.Millisecond)
			}
		})
	}
	actors.Wait()
	stopWatching()
	watchers.Wait()
}

// Succeeded returns how many calls of each RPC have succeeded.
func (w *World) Succeeded() map[string]int {
	w.mu.Lock()
	defer w.mu.Unlock()
	counts := map[string]int{}
	for method, outcomes := range w.calls {
		counts[method[strings.LastIndex(method, "/")+1:]] = outcomes[codes.OK]
	}
	return counts
}
