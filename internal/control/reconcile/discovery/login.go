package discovery

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
	"github.com/metalrun/metalrun/providers/redfish"
)

const (
	// lockoutAt is the fewest failures in a row at which BMCs lock an account.
	lockoutAt = 3
	// refusalMemory is how long a scan keeps from sending a login that an earlier scan had refused.
	refusalMemory = gate.ProbeHoldOff
)

// login is a credential that may be tried on one BMC.
type login struct {
	*v1.Credential
	// own means that a machine on the BMC's host has it, and proven that this BMC is known to have taken it.
	own, proven bool
	state       store.LoginState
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
	return distinct[:min(len(distinct), lockoutAt)]
}

// tryEach sends logins until one is not refused, and returns what came of that one.
func tryEach(logins []login, try func(l login, again bool) error) error {
	var ids []string
	failures := 0
	for _, l := range logins {
		ids = append(ids, l.GetCredentialId())
		if l.state == store.LoginRefused || l.state == store.LoginTried {
			failures++
		}
	}
	queue := inOrder(logins)
	for _, l := range queue {
		err := try(l, false)
		if !errors.Is(err, providers.ErrLoginRefused) {
			return err
		}
		failures++
	}
	// Some BMCs now and then refuse a good login. One that has worked gets a second try, if that cannot lock the account.
	if len(queue) > 0 && queue[0].proven && failures+1 < lockoutAt {
		err := try(queue[0], true)
		if !errors.Is(err, providers.ErrLoginRefused) {
			return err
		}
	}
	return fmt.Errorf("it %w; check credential %s. No scan sends a refused login again for %.0f minutes, unless it is saved again",
		providers.ErrLoginRefused, strings.Join(ids, ", "), refusalMemory.Minutes())
}

// logIn returns a driver with a login that the BMC takes.
func (s *scanner) logIn(ctx context.Context, a answer, endpoint providers.BMCEndpoint, greeting redfish.Greeting) (*redfish.BMC, error) {
	// Another certificate at the same address is another BMC, with accounts of its own.
	name := endpoint.HostPort
	if greeting.Certificate != "" {
		name += fmt.Sprintf("/%.16s", greeting.Certificate)
	}
	logins, err := s.loginsFor(ctx, a, name)
	if err != nil {
		return nil, err
	}
	var lender providers.Site = s.site
	if s.req.GetAcceptNewCertificates() && s.covers(a.host, a.port) {
		lender = trusting{s.site}
	}

	var bmc *redfish.BMC
	err = tryEach(logins, func(l login, again bool) error {
		if again {
			if err := loop.Pause(ctx, time.Second, nil); err != nil {
				return err
			}
		}
		machine := &v1.Machine{MachineId: a.host, Spec: &v1.MachineSpec{BmcCredentialRef: l.GetCredentialId()}}
		bmc = &redfish.BMC{Machine: machine, Endpoint: endpoint, Site: lender, Gates: &gate.Set{}}
		// A guess is noted before it is sent, since this executor may not live to hear the answer.
		guess := !l.own && l.state != store.LoginAccepted
		if guess {
			if err := s.noteLogin(ctx, name, l, store.LoginTried); err != nil {
				return err
			}
		}
		err := bmc.TryLogin(ctx, greeting.SystemsPath)
		if errors.Is(err, providers.ErrLoginRefused) {
			if err := s.noteLogin(ctx, name, l, store.LoginRefused); err != nil {
				return err
			}
		}
		if err == nil && (guess || again) {
			return s.noteLogin(ctx, name, l, store.LoginAccepted)
		}
		return err
	})
	return bmc, err
}

func (s *scanner) noteLogin(ctx context.Context, bmc string, l login, state store.LoginState) error {
	return store.Persist(ctx, func() error { return s.site.Store.NoteScanLogin(ctx, bmc, l.GetCredentialId(), state) })
}

// loginsFor lists the credentials of the machines behind a BMC and, inside the ranges, those of the scan.
func (s *scanner) loginsFor(ctx context.Context, a answer, bmc string) ([]login, error) {
	var states map[string]store.LoginState
	err := store.Persist(ctx, func() (err error) {
		states, err = s.site.Store.ScanLogins(ctx, bmc, s.created.Add(-refusalMemory))
		return err
	})
	if err != nil {
		return nil, err
	}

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
		state := states[id]
		hasWorked := proven[id] || state == store.LoginAccepted
		logins = append(logins, login{Credential: credential, own: own[id], proven: hasWorked, state: state})
	}
	if len(logins) == 0 {
		return nil, errors.New("no credential for it exists")
	}
	return logins, nil
}
