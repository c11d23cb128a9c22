// Package server assembles the apiserver and the executor from their settings.
package server

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/spf13/pflag"

	"github.com/metalrun/metalrun/internal/control/auth"
	"github.com/metalrun/metalrun/internal/control/publish"
	"github.com/metalrun/metalrun/internal/control/reconcile/kea"
	"github.com/metalrun/metalrun/internal/control/steps"
	"github.com/metalrun/metalrun/internal/control/store"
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

	TLSCertFile     string    `yaml:"tls_cert_file"`
	TLSKeyFile      string    `yaml:"tls_key_file"`
	TLSClientCAFile string    `yaml:"tls_client_ca_file"`
	AllowPlaintext  bool      `yaml:"allow_plaintext"`
	OIDC            auth.OIDC `yaml:"oidc"`
	RateLimit       float64   `yaml:"rate_limit"`
	TenantRateLimit float64   `yaml:"tenant_rate_limit"`
	// TenantWriteLimit is in bytes a second.
	TenantWriteLimit int64        `yaml:"tenant_write_limit"`
	TenantQuotas     store.Quotas `yaml:"tenant_quotas"`

	OpsAddr         string        `yaml:"ops_addr"`
	Lease           time.Duration `yaml:"lease"`
	MaxRuns         int           `yaml:"max_runs"`
	StepRetries     int           `yaml:"step_retries"`
	ProbeInterval   time.Duration `yaml:"probe_interval"`
	RunRetention    time.Duration `yaml:"run_retention"`
	ShutdownTimeout time.Duration `yaml:"shutdown_timeout"`
	BMCPatience     time.Duration `yaml:"bmc_patience"`
	// StepTimeouts holds default timeouts by kind of step.
	StepTimeouts map[string]time.Duration `yaml:"step_timeouts"`
	Kea          kea.Config               `yaml:"kea"`
	NATS         publish.NATS             `yaml:"nats"`
}

// DefaultConfig returns the settings that apply unless they are changed.
func DefaultConfig() Config {
	return Config{
		DatabasePoolSize: 12,
		DefaultProvider:  "datacenter",

		APIAddr:          "127.0.0.1:7400",
		MaxStreams:       10_000,
		MaxConsole:       2 * time.Hour,
		OIDC:             auth.OIDC{RolesClaim: "realm_access.roles", TenantClaim: "org_id", Refresh: 5 * time.Minute},
		TenantRateLimit:  100,
		TenantWriteLimit: 1 << 20,
		TenantQuotas:     store.Quotas{Rollouts: 2000, Plans: 10_000, PlanBytes: 256 << 20, RunBytesPerSecond: 1 << 20},

		OpsAddr:         "127.0.0.1:7401",
		Lease:           10 * time.Second,
		MaxRuns:         20_000,
		StepRetries:     2,
		ProbeInterval:   time.Minute,
		ShutdownTimeout: 3 * time.Minute,
		BMCPatience:     45 * time.Second,
		NATS:            publish.NATS{Stream: "METALRUN_EVENTS"},
	}
}

func (c *Config) sharedFlags(name string) *pflag.FlagSet {
	flags := pflag.NewFlagSet(name, pflag.ContinueOnError)
	flags.StringVar(&c.DatabaseURL, "database-url", c.DatabaseURL, "Postgres URL, which may list several hosts")
	flags.StringVar(&c.DatabaseDirectURL, "database-direct-url", c.DatabaseDirectURL,
		"URL that bypasses PgBouncer, if --database-url is one")
	flags.IntVar(&c.DatabasePoolSize, "database-pool-size", c.DatabasePoolSize,
		"connections for requests and steps; up to 4 more are used")
	flags.StringVar(&c.SecretKeyFile, "secret-key-file", c.SecretKeyFile,
		"file with the key that encrypts stored secrets, and on further lines older keys")
	flags.StringVar(&c.NATS.URL, "nats-url", c.NATS.URL, "NATS to which events are published; empty for none")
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
	flags.StringVar(&c.TLSCertFile, "tls-cert-file", c.TLSCertFile, "certificate of the API; read again when it changes")
	flags.StringVar(&c.TLSKeyFile, "tls-key-file", c.TLSKeyFile, "key of that certificate")
	flags.StringVar(&c.TLSClientCAFile, "tls-client-ca-file", c.TLSClientCAFile,
		"if set, callers need a certificate from one of these authorities, as well as a token")
	flags.BoolVar(&c.AllowPlaintext, "allow-plaintext", c.AllowPlaintext, "serve beyond loopback with no TLS")
	flags.StringVar(&c.OIDC.Issuer, "oidc-issuer", c.OIDC.Issuer, "URL of an OIDC issuer whose tokens are taken")
	flags.StringVar(&c.OIDC.Audience, "oidc-audience", c.OIDC.Audience, "audience that those tokens must have")
	flags.StringVar(&c.OIDC.RolesClaim, "oidc-roles-claim", c.OIDC.RolesClaim, "claim that lists the caller's roles")
	flags.StringVar(&c.OIDC.RolePrefix, "oidc-role-prefix", c.OIDC.RolePrefix, "what comes before viewer, operator and admin in that claim")
	flags.StringVar(&c.OIDC.TenantClaim, "oidc-tenant-claim", c.OIDC.TenantClaim, "claim that names the caller's tenant")
	flags.Float64Var(&c.RateLimit, "rate-limit", c.RateLimit, "calls a second for each caller that is no tenant; 0 for no limit")
	flags.Float64Var(&c.TenantRateLimit, "tenant-rate-limit", c.TenantRateLimit, "calls a second for each tenant; 0 for no limit")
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
	flags.DurationVar(&c.ShutdownTimeout, "shutdown-timeout", c.ShutdownTimeout,
		"how long a living OS gets to shut down before its power is cut; 0 cuts at once")
	flags.DurationVar(&c.BMCPatience, "bmc-patience", c.BMCPatience,
		"how long a run that has changed nothing waits for a BMC that does not answer")
	flags.DurationVar(&c.RunRetention, "run-retention", c.RunRetention,
		"delete runs, logs and events at this age; 0 keeps them for good")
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
	require(c.RateLimit >= 0 && c.TenantRateLimit >= 0, "rate_limit and tenant_rate_limit must not be negative")
	leastQuota := min(c.TenantQuotas.Rollouts, c.TenantQuotas.Plans, c.TenantQuotas.PlanBytes, c.TenantQuotas.RunBytesPerSecond)
	require(c.TenantWriteLimit >= 0 && leastQuota >= 0, "tenant_write_limit and tenant_quotas must not be negative")
	require(c.Lease >= 500*time.Millisecond, "lease must be at least 500ms")
	require(c.StepRetries >= 0 && c.ProbeInterval >= 0 && c.RunRetention >= 0,
		"step_retries, probe_interval and run_retention must not be negative")
	require(c.ShutdownTimeout >= 0 && c.BMCPatience >= 0, "shutdown_timeout and bmc_patience must not be negative")
	kinds := slices.Sorted(maps.Keys(steps.DefaultTimeouts))
	for kind, timeout := range c.StepTimeouts {
		require(steps.DefaultTimeouts[kind] != 0, "step_timeouts: %q is not one of %v", kind, kinds)
		require(timeout > 0, "step_timeouts: %s must be positive", kind)
	}
	return errors.Join(errs...)
}
