package server

import (
	"errors"
	"fmt"

	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/providerhost"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/datacenter"
	"github.com/metalrun/metalrun/providers/fake"
	"github.com/metalrun/metalrun/providers/scaleway"
)

// ProviderConfig is one named provider. Exactly one field is set, which gives its kind.
type ProviderConfig struct {
	Datacenter *datacenter.Config `yaml:"datacenter"`
	Scaleway   *scaleway.Config   `yaml:"scaleway"`
	Fake       *fake.Config       `yaml:"fake"`
}

func (c ProviderConfig) provider() (providers.Provider, error) {
	var kinds []providers.Provider
	if c.Datacenter != nil {
		kinds = append(kinds, datacenter.New(*c.Datacenter))
	}
	if c.Scaleway != nil {
		kinds = append(kinds, scaleway.New(*c.Scaleway))
	}
	if c.Fake != nil {
		kinds = append(kinds, fake.New(*c.Fake))
	}
	if len(kinds) != 1 {
		return nil, errors.New(`must have exactly one kind, as in "datacenter: {}" or "fake: {}"`)
	}
	return kinds[0], nil
}

// newSite returns a site that still lacks its store.
func (c Config) newSite() (*providerhost.Site, error) {
	s := &providerhost.Site{
		Providers:       map[string]providers.Provider{"datacenter": datacenter.New(datacenter.Config{})},
		DefaultProvider: c.DefaultProvider,
		DefaultPlans:    map[string]string{},
	}
	for name, config := range c.Providers {
		provider, err := config.provider()
		if err != nil {
			return nil, fmt.Errorf("providers: %s %w", name, err)
		}
		s.Providers[name] = provider
	}
	if s.Providers[c.DefaultProvider] == nil {
		return nil, fmt.Errorf("default_provider: there is no provider %q", c.DefaultProvider)
	}
	for key, planID := range c.DefaultPlans {
		runType, err := lifecycle.ParseRunType(key)
		if err != nil {
			return nil, fmt.Errorf("default_plans: %q %w", key, err)
		}
		s.DefaultPlans[runType] = planID
	}
	return s, nil
}
