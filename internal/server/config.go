// Package server assembles the apiserver and the executor from their settings.
package server

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/spf13/pflag"

	"github.com/metalrun/metalrun/internal/reconcile/kea"
	"github.com/metalrun/metalrun/internal/steps"
)

// Config holds the settings of both the apiserver and the executor, so that they can share one file.
type Config struct {
	DatabaseURL       string `yaml:"database_url"`
	DatabaseDirectURL string `yaml:"database_direct_url"`
	DatabasePoolSize  int    `yaml:"database_pool_size"`
	SecretKeyFile     string `yaml:"secret_key_file"`

	Providers       map[string]ProviderConfig `yaml:"providers"`
	DefaultProvider string                    `yaml:"default_provider"`
	// DefaultPlans holds plan ids by run type.
	DefaultPlans map[string]string `yaml:"default_plans"`

	APIAddr       string        `yaml:"api_addr"`
	TokenFile     string        `yaml:"token_file"`
	EdgeTokenFile string        `yaml:"edge_token_file"`
	MaxStreams    int           `yaml:"max_streams"`
	MaxConsole    time.Duration `yaml:"max_console"`

	OpsAddr       string        `yaml:"ops_addr"`
	Lease         time.Duration `yaml:"lease"`
	MaxRuns       int           `yaml:"max_runs"`
	StepRetries   int           `yaml:"step_retries"`
	ProbeInterval time.Duration `yaml:"probe_interval"`
	RunRetention  time.Duration `yaml:"run_retention"`
	// StepTimeouts holds default timeouts by kind of step.
	StepTimeouts map[string]time.Duration `yaml:"step_timeouts"`
	Kea          kea.Config               `yaml:"kea"`
}

// DefaultConfig returns the settings that apply unless they are changed.
func DefaultConfig() Config {
	return Config{
		DatabasePoolSize: 12, DefaultProvider: "datacenter",
		APIAddr: "127.0.0.1:7400", MaxStreams: 10_000, MaxConsole: 2 * time.Hour,
		OpsAddr: "127.0.0.1:7401", Lease: 10 * time.Second, MaxRuns: 20_000, StepRetries: 2, ProbeInterval: time.Minute,
	}
}

func (c *Config) sharedFlags(name string) *pflag.FlagSet {
	flags := pflag.NewFlagSet(name, pflag.ContinueOnError)
	flags.StringVar(&c.DatabaseURL, "database-url", c.DatabaseURL, "Postgres URL, which may list several hosts")
	flags.StringVar(&c.DatabaseDirectURL, "database-direct-url", c.DatabaseDirectURL, "URL that bypasses PgBouncer, if --database-url is one")
	flags.IntVar(&c.DatabasePoolSize, "database-pool-size", c.DatabasePoolSize, "connections for requests and steps; up to 4 more are used")
	flags.StringVar(&c.SecretKeyFile, "secret-key-file", c.SecretKeyFile, "file with the key that encrypts stored secrets")
	flags.StringVar(&c.DefaultProvider, "default-provider", c.DefaultProvider, "provider of the machines that name none")
	return flags
}

// APIFlags binds the apiserver's flags to c.
func (c *Config) APIFlags() *pflag.FlagSet {
	flags := c.sharedFlags("apiserver")
	flags.StringVar(&c.APIAddr, "api-addr", c.APIAddr, "address for gRPC, REST, /health, /readiness and /metrics")
	flags.StringVar(&c.TokenFile, "token-file", c.TokenFile, "file with the admin's bearer token")
	flags.StringVar(&c.EdgeTokenFile, "edge-token-file", c.EdgeTokenFile, "file with the boot edges' bearer token")
	flags.IntVar(&c.MaxStreams, "max-streams", c.MaxStreams, "most watches and logs open at once")
	flags.DurationVar(&c.MaxConsole, "max-console", c.MaxConsole, "how long a serial console may stay open")
	return flags
}

// ExecutorFlags binds the executor's flags to c.
func (c *Config) ExecutorFlags() *pflag.FlagSet {
	flags := c.sharedFlags("executor")
	flags.StringVar(&c.OpsAddr, "ops-addr", c.OpsAddr, "address for /health, /readiness and /metrics; empty for none")
	flags.DurationVar(&c.Lease, "lease", c.Lease, "how long the runs of a dead executor wait for a takeover")
	flags.IntVar(&c.MaxRuns, "max-runs", c.MaxRuns, "most runs in progress at once")
	flags.IntVar(&c.StepRetries, "step-retries", c.StepRetries, "max_retries of a step that sets none")
	flags.DurationVar(&c.ProbeInterval, "probe-interval", c.ProbeInterval, "time between probes of a machine; 0 for no probes")
	flags.DurationVar(&c.RunRetention, "run-retention", c.RunRetention, "delete runs, logs and events at this age; 0 keeps them for good")
	return flags
}

func (c Config) check() error {
	errs := []error{c.Kea.Check()}
	require := func(ok bool, format string, args ...any) {
		if !ok {
			errs = append(errs, fmt.Errorf(format, args...))
		}
	}
	require(c.DatabaseURL != "", "--database-url is required")
	require(c.SecretKeyFile != "", "--secret-key-file is required; make one with: openssl rand -hex 32")
	require(c.DatabasePoolSize > 0 && c.DatabasePoolSize <= 1000, "database_pool_size must be from 1 to 1000")
	require(c.MaxStreams > 0 && c.MaxRuns > 0 && c.MaxConsole > 0, "max_streams, max_runs and max_console must be positive")
	require(c.Lease >= 500*time.Millisecond, "lease must be at least 500ms")
	require(c.StepRetries >= 0 && c.ProbeInterval >= 0 && c.RunRetention >= 0, "step_retries, probe_interval and run_retention must not be negative")
	for kind, timeout := range c.StepTimeouts {
		require(steps.DefaultTimeouts[kind] != 0, "step_timeouts: %q is not one of %v", kind, slices.Sorted(maps.Keys(steps.DefaultTimeouts)))
		require(timeout > 0, "step_timeouts: %s must be positive", kind)
	}
	return errors.Join(errs...)
}
