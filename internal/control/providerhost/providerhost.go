// Package providerhost ties the providers and default plans of the config file to the store: it finds a
// machine's provider, and lends that provider credentials, images and pins.
package providerhost

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/text/suggest"
	"github.com/metalrun/metalrun/providers"
)

// Site is one installation of metalrun.
type Site struct {
	Store           *store.Store
	Providers       map[string]providers.Provider
	DefaultProvider string
	// DefaultPlans holds the plan ids that replace the built-in ones, by run type.
	DefaultPlans map[string]string
}

// Open says what a machine's provider can do with it.
func (s *Site) Open(machine *v1.Machine) (providers.Capabilities, error) {
	name := cmp.Or(machine.GetSpec().GetProvider(), machine.GetLabels()["provider"], s.DefaultProvider)
	provider, ok := s.Providers[name]
	if !ok {
		names := slices.Sorted(maps.Keys(s.Providers))
		return providers.Capabilities{}, fault.FailedPrecondition.Errorf(
			"machine %s has the provider %q, and the server's config has only %s%s",
			machine.GetMachineId(), name, strings.Join(names, ", "), suggest.Hint(name, names))
	}
	can, err := provider.Open(machine, s)
	if err != nil {
		return can, fault.FailedPrecondition.Errorf("provider %s cannot manage machine %s: %v", name, machine.GetMachineId(), err)
	}
	return can, nil
}

// DefaultPlan returns the id of the plan for a run type.
func (s *Site) DefaultPlan(runType string) string {
	return cmp.Or(s.DefaultPlans[runType], lifecycle.DefaultPlanID(runType))
}

// Credential returns a login with its secrets.
func (s *Site) Credential(ctx context.Context, id string) (*v1.Credential, error) {
	return lookUp(ctx, id, s.Store.OpenCredential, "add it with: metalrun credential add")
}

// Image returns an image.
func (s *Site) Image(ctx context.Context, id string) (*v1.Image, error) {
	return lookUp(ctx, id, s.Store.Image, "add it with: metalrun image add")
}

// Cluster returns a cluster with its secrets.
func (s *Site) Cluster(ctx context.Context, id string) (*v1.Cluster, error) {
	return lookUp(ctx, id, s.Store.OpenCluster, "add it with: metalrun cluster add")
}

// Pinned returns the identity that a peer must show, or "" before first use.
func (s *Site) Pinned(ctx context.Context, peer string) (string, error) {
	pin, err := lookUp(ctx, peer, s.Store.Pin, "")
	if fault.KindOf(err) == fault.NotFound {
		return "", nil
	}
	return pin.GetIdentity(), err
}

// Trust pins an identity at first use, and refuses any other later.
func (s *Site) Trust(ctx context.Context, peer, identity string) error {
	var pin *v1.Pin
	err := store.Persist(ctx, func() (err error) {
		pin, err = s.Store.OfferPin(ctx, peer, identity)
		return err
	})
	if err != nil {
		return err
	}
	if pin.GetIdentity() != identity {
		return fmt.Errorf("%s: %w; if that is expected, an admin can run: metalrun pin accept %[1]s", peer, providers.ErrPinChanged)
	}
	return nil
}

// lookUp outwaits a database outage, which must not cost a step a retry.
func lookUp[T any](ctx context.Context, id string, get func(context.Context, string) (T, error), advice string) (found T, err error) {
	err = store.Persist(ctx, func() (err error) {
		found, err = get(ctx, id)
		return err
	})
	if fault.KindOf(err) == fault.NotFound {
		err = providers.Permanent(notFound{fmt.Errorf("%w; %s", err, advice)})
	}
	return found, err
}

// notFound is a providers.ErrNotFound in the store's words.
type notFound struct{ error }

func (e notFound) Unwrap() []error { return []error{e.error, providers.ErrNotFound} }
