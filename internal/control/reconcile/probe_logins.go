package reconcile

import (
	"context"
	"errors"
	"time"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/identity"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/providerhost"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
)

// counterReset is twice the longest time for which the recorded BMCs count a failed login.
const counterReset = 2 * time.Minute

// sendsAtFirst is how often a driver sends a login that is newly refused, since some BMCs now and then refuse a good one.
const sendsAtFirst = 2

var errNoLogin = errors.New("the machine has no login for a BMC")

// probeLogin is a probe's login to a BMC. Its failures add to those of scans, and of probes on other executors.
type probeLogin struct {
	store      *store.Store
	bmc        store.LoginTarget
	credential *v1.Credential
	earlier    store.Logins
}

func readProbeLogin(ctx context.Context, s *store.Store, machine *v1.Machine) (*probeLogin, error) {
	endpoint, err := providers.ParseBMCEndpoint(machine.GetSpec().GetBmcEndpoint())
	if err != nil {
		return nil, errNoLogin
	}
	login := &probeLogin{store: s, bmc: store.LoginTarget{Address: identity.BMCAddress(endpoint.HostPort)}}
	login.credential, err = s.Credential(ctx, machine.GetSpec().GetBmcCredentialRef())
	if fault.KindOf(err) == fault.NotFound {
		return nil, errNoLogin
	}
	if err != nil {
		return nil, err
	}
	login.earlier, err = s.Logins(ctx, login.bmc, time.Now().Add(-gate.ProbeHoldOff))
	return login, err
}

func (l *probeLogin) wasRefused() bool {
	return l.earlier.Recent[l.credential.GetCredentialId()] == store.LoginRefused
}

// couldLock reports whether so many more failures could reach the BMC's limit.
func (l *probeLogin) couldLock(sends int) bool {
	failures := l.earlier.Failures[l.credential.GetUsername()]
	return len(failures)+sends >= store.LockoutAt && time.Since(failures[len(failures)-1]) < counterReset
}

func (l *probeLogin) note(ctx context.Context, reachable *v1.Condition, sends int) error {
	if reachable.GetStatus() && len(l.earlier.Failures[l.credential.GetUsername()]) > 0 {
		return l.store.NoteLogin(ctx, l.bmc, l.credential, store.LoginAccepted)
	}
	if reachable.GetReason() != providers.ReasonLoginRefused {
		return nil
	}
	for range sends {
		if err := l.store.NoteLogin(ctx, l.bmc, l.credential, store.LoginRefused); err != nil {
			return err
		}
	}
	return nil
}

// observeSparingly is observe, but leaves out a BMC whose account that could lock.
func observeSparingly(ctx context.Context, s *providerhost.Site, machine *v1.Machine) (providers.Observation, error) {
	before := lifecycle.Condition(machine.GetStatus(), providers.BMCReachable)
	if before.GetStatus() {
		// A BMC that took the last login has no failures to read, and most BMCs are such.
		found := observe(ctx, s, machine)
		return found, noteFirstRefusal(ctx, s.Store, machine, found)
	}
	login, err := readProbeLogin(ctx, s.Store, machine)
	if errors.Is(err, errNoLogin) {
		return observe(ctx, s, machine), nil
	}
	if err != nil {
		return providers.Observation{}, err
	}
	sends := sendsAtFirst
	if before.GetReason() == providers.ReasonLoginRefused {
		sends = 1
	}
	if login.wasRefused() || login.couldLock(sends) {
		return observeAllButBMC(ctx, s, machine, login), nil
	}
	found := observe(ctx, s, machine)
	return found, login.note(ctx, bmcCondition(found), sends)
}

func noteFirstRefusal(ctx context.Context, s *store.Store, machine *v1.Machine, found providers.Observation) error {
	if bmcCondition(found).GetReason() != providers.ReasonLoginRefused {
		return nil
	}
	login, err := readProbeLogin(ctx, s, machine)
	if errors.Is(err, errNoLogin) {
		return nil
	}
	if err != nil {
		return err
	}
	return login.note(ctx, bmcCondition(found), sendsAtFirst)
}

func observeAllButBMC(ctx context.Context, s *providerhost.Site, machine *v1.Machine, login *probeLogin) providers.Observation {
	withoutBMC := proto.CloneOf(machine)
	withoutBMC.Spec.BmcEndpoint = ""
	found := observe(ctx, s, withoutBMC)
	standing := lifecycle.Condition(withoutBMC.GetStatus(), providers.BMCReachable)
	if login.wasRefused() && standing.GetReason() != providers.ReasonLoginRefused {
		standing = providers.Reachability(providers.BMCReachable, "", "", providers.LoginRefused(login.credential))
	}
	if standing != nil {
		found.Conditions = append(found.Conditions, standing)
	}
	return found
}

func bmcCondition(found providers.Observation) *v1.Condition {
	return lifecycle.Condition(&v1.MachineStatus{Conditions: found.Conditions}, providers.BMCReachable)
}
