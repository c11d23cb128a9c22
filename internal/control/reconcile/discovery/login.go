package discovery

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/identity"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
	"github.com/metalrun/metalrun/providers/redfish"
)

// refusalMemory is how long a scan keeps from sending a login that was refused, and counts it towards a lockout.
// A BMC tells how soon it forgets one only after a login.
const refusalMemory = gate.ProbeHoldOff

// login is a credential that may be tried on one BMC.
type login struct {
	*v1.Credential
	// own means that a machine on the BMC's host has it, and proven that this BMC is known to have taken it.
	own, proven bool
	state       store.LoginState
	// onceRefused is of a refusal that is too old to count.
	onceRefused bool
}

func (l login) sameAs(other login) bool {
	return l.GetUsername() == other.GetUsername() && l.GetPassword() == other.GetPassword()
}

// inOrder returns the logins that are worth sending, the likeliest first, and none twice under two names.
func inOrder(logins []login) []login {
	var worth []login
	for _, l := range logins {
		refused := slices.ContainsFunc(logins, func(other login) bool { return other.state == store.LoginRefused && l.sameAs(other) })
		if !refused {
			worth = append(worth, l)
		}
	}
	rank := func(l login) int {
		switch {
		case l.state == store.LoginAccepted:
			return 0
		case l.own:
			return 1
		case l.state == store.LoginTried: // it may have been counted as a failure
			return 4
		case l.onceRefused: // so that one which was left untried gets its turn
			return 3
		}
		return 2
	}
	slices.SortStableFunc(worth, func(a, b login) int { return rank(a) - rank(b) })
	var distinct []login
	for _, l := range worth {
		if !slices.ContainsFunc(distinct, l.sameAs) {
			distinct = append(distinct, l)
		}
	}
	return distinct[:min(len(distinct), store.LockoutAt)]
}

// failures has the times of the failed logins that a BMC may still count, by user.
type failures map[string][]time.Time

func (f failures) couldLock(l login) bool { return len(f[l.GetUsername()])+1 >= store.LockoutAt }

// counterReset is a little more than the 30 seconds after which the recorded BMC that locks accounts forgets a failure.
const counterReset = 35 * time.Second

// mayFollow reports whether a login is the last of a user's three guesses, with no failure but those of the other two.
// It is worth a wait, since it may be the right one.
func (f failures) mayFollow(l login, guessed []login) bool {
	earlier := 0
	for _, other := range guessed {
		if other.GetUsername() == l.GetUsername() && !other.sameAs(l) {
			earlier++
		}
	}
	return earlier == store.LockoutAt-1 && len(f[l.GetUsername()]) == earlier
}

// explain says why a login that could lock its account is not sent, and until when.
func (f failures) explain(l login) string {
	times := f[l.GetUsername()]
	until := times[len(times)-(store.LockoutAt-1)].Add(refusalMemory + time.Minute)
	return fmt.Sprintf("credential %s was not tried, since user %q has had %d failed logins and one more could lock it; "+
		"scan again after %s",
		l.GetCredentialId(), l.GetUsername(), len(times), until.UTC().Format("15:04 UTC"))
}

// tryEach sends logins until one is not refused, and returns what came of that one. It sends none whose failure could
// lock an account. try is to wait until notBefore.
func tryEach(logins []login, failed failures, try func(l login, notBefore time.Time) error) error {
	var refused, untried []string
	var guessed []login
	for _, l := range logins {
		if l.state == store.LoginRefused {
			refused = append(refused, l.GetCredentialId())
		}
		if l.state == store.LoginRefused || l.state == store.LoginTried {
			guessed = append(guessed, l)
		}
	}
	queue := inOrder(logins)
	for _, l := range queue {
		var notBefore time.Time
		if failed.couldLock(l) {
			if !failed.mayFollow(l, guessed) {
				untried = append(untried, failed.explain(l))
				continue
			}
			notBefore = slices.MaxFunc(failed[l.GetUsername()], time.Time.Compare).Add(counterReset)
		}
		err := try(l, notBefore)
		if !errors.Is(err, providers.ErrLoginRefused) {
			return err
		}
		failed[l.GetUsername()] = append(failed[l.GetUsername()], time.Now())
		refused = append(refused, l.GetCredentialId())
		guessed = append(guessed, l)
	}
	// Some BMCs now and then refuse a good login. One that has worked gets a second try.
	if len(queue) > 0 && queue[0].proven && !failed.couldLock(queue[0]) {
		err := try(queue[0], time.Now().Add(time.Second))
		if !errors.Is(err, providers.ErrLoginRefused) {
			return err
		}
	}
	if len(refused) == 0 {
		return errors.New(strings.Join(untried, "; "))
	}
	advice := fmt.Sprintf("No scan sends a refused login again for %.0f minutes, unless it is saved again", refusalMemory.Minutes())
	return fmt.Errorf("it %w; check credential %s. %s",
		providers.ErrLoginRefused, strings.Join(refused, ", "), strings.Join(append([]string{advice}, untried...), "; "))
}

// logIn returns a driver with a login that the BMC takes.
func (s *scanner) logIn(ctx context.Context, a answer, endpoint providers.BMCEndpoint, greeting redfish.Greeting) (*redfish.BMC, error) {
	target := store.LoginTarget{Address: identity.BMCAddress(endpoint.HostPort), Certificate: greeting.Certificate}
	earlier, err := s.earlierLogins(ctx, target)
	if err != nil {
		return nil, err
	}
	logins, err := s.loginsFor(ctx, a, earlier)
	if err != nil {
		return nil, err
	}
	var lender providers.Site = s.site
	if s.req.GetAcceptNewCertificates() && s.covers(a.host, a.port) {
		lender = trusting{s.site}
	}

	var bmc *redfish.BMC
	var refusedIDs []string
	err = tryEach(logins, earlier.Failures, func(l login, notBefore time.Time) error {
		if err := loop.Pause(ctx, time.Until(notBefore), nil); err != nil {
			return err
		}
		machine := &v1.Machine{MachineId: a.host, Spec: &v1.MachineSpec{BmcCredentialRef: l.GetCredentialId()}}
		bmc = &redfish.BMC{Machine: machine, Endpoint: endpoint, Site: lender, Gates: &gate.Set{}}
		err := s.sendLogin(ctx, target, l, func() error { return bmc.TryLogin(ctx, greeting.SystemsPath) })
		if errors.Is(err, providers.ErrLoginRefused) {
			refusedIDs = append(refusedIDs, l.GetCredentialId())
		}
		return err
	})
	if errors.Is(err, providers.ErrLoginRefused) {
		return nil, errors.Join(err, s.warnProbes(ctx, a, refusedIDs))
	}
	return bmc, err
}

// sendLogin notes a login before it is sent, since this executor may not live to hear the answer.
func (s *scanner) sendLogin(ctx context.Context, target store.LoginTarget, l login, send func() error) error {
	note := func(state store.LoginState) error {
		return store.Persist(ctx, func() error { return s.site.Store.NoteLogin(ctx, target, l.Credential, state) })
	}
	if err := note(store.LoginTried); err != nil {
		return err
	}
	outcome := send()
	var state store.LoginState
	switch {
	case outcome == nil:
		state = store.LoginAccepted
	case errors.Is(outcome, providers.ErrLoginRefused):
		state = store.LoginRefused
	case errors.Is(outcome, providers.ErrPinChanged):
		state = store.LoginUnsent
	default:
		return outcome
	}
	if err := note(state); err != nil {
		return err
	}
	return outcome
}

// warnProbes marks the machines whose own login was refused. A probe looks for others' failures only at a BMC that is
// not known to be reachable.
func (s *scanner) warnProbes(ctx context.Context, a answer, refusedIDs []string) error {
	for _, machine := range s.known.behind(a.host, a.port) {
		id := machine.GetSpec().GetBmcCredentialRef()
		if !slices.Contains(refusedIDs, id) {
			continue
		}
		refusal := providers.Reachability(providers.BMCReachable, "", "", providers.LoginRefused(&v1.Credential{CredentialId: id}))
		err := s.site.Store.Observe(ctx, machine.GetMachineId(), func(current *v1.Machine, now time.Time) {
			if lifecycle.Holds(current.GetStatus(), providers.BMCReachable) {
				lifecycle.SetCondition(current.GetStatus(), refusal, now)
			}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

func (s *scanner) earlierLogins(ctx context.Context, target store.LoginTarget) (earlier store.Logins, err error) {
	err = store.Persist(ctx, func() error {
		if err := s.site.Store.Relay(ctx); err != nil {
			return err
		}
		earlier, err = s.site.Store.Logins(ctx, target, s.created.Add(-refusalMemory))
		return err
	})
	return earlier, err
}

// loginsFor lists the credentials of the machines behind a BMC and, inside the ranges, those of the scan.
func (s *scanner) loginsFor(ctx context.Context, a answer, earlier store.Logins) ([]login, error) {
	var ids []string
	own := map[string]bool{}
	proven := map[string]bool{}
	for _, machine := range s.known.behind(a.host, a.port) {
		id := machine.GetSpec().GetBmcCredentialRef()
		status := machine.GetStatus()
		ids = append(ids, id)
		if speaksRedfish(machine) && (status.GetScanned() != nil || lifecycle.Holds(status, providers.BMCReachable)) {
			proven[id] = true
		}
	}
	for _, machine := range s.known.byHost[a.host] {
		own[machine.GetSpec().GetBmcCredentialRef()] = true
	}
	if s.covers(a.host, a.port) {
		ids = append(ids, s.req.GetCredentialRefs()...)
	}

	var logins []login
	for i, id := range ids {
		if id == "" || slices.Index(ids, id) < i {
			continue
		}
		credential, err := s.site.Credential(ctx, id)
		if errors.Is(err, providers.ErrNotFound) {
			continue
		}
		if err != nil {
			return nil, err
		}
		l := login{Credential: credential, own: own[id], state: earlier.Recent[id]}
		l.proven = proven[id] || l.state == store.LoginAccepted
		l.onceRefused = earlier.Older[id] == store.LoginRefused
		logins = append(logins, l)
	}
	if len(logins) == 0 {
		return nil, errors.New("no credential for it exists")
	}
	return logins, nil
}
