package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/internal/edge"
)

// fileOnly describes the keys that have no flag.
var fileOnly = map[string]string{
	"providers":                          "named providers; see [providers](../providers.md)",
	"default_plans":                      "plan ids by run type, such as `{REPAVE: our-repave-v3}`",
	"step_timeouts":                      "default timeouts by kind of step, such as `{repave: 2h}`",
	"tenant_write_limit":                 "bytes a second that each tenant may write through one apiserver; 0 for no limit",
	"tenant_quotas.rollouts":             "rollouts that have not ended, for each tenant; 0 for no limit",
	"tenant_quotas.plans":                "plans of each tenant; 0 for no limit",
	"tenant_quotas.plan_bytes":           "their size in all; 0 for no limit",
	"tenant_quotas.run_bytes_per_second": "bytes a second of events and logs that each tenant's runs and rollouts may write; 0 for no limit",
	"oidc.refresh":                       "how often the issuer's keys are fetched",
	"nats.credentials_file":              "NATS credentials file",
	"nats.ca_file":                       "authority of the NATS server's certificate",
	"nats.stream":                        "JetStream stream; it is made if it is not there",
	"kea":                                "see [DHCP](../dhcp.md#kea)",
	"dhcp":                               "see [DHCP](../dhcp.md)",
}

// configPage fails if a flag has no key, or a key has neither a flag nor a description.
func configPage() (string, error) {
	servers := server.DefaultConfig()
	serverTable, err := keyTable(servers, servers.APIFlags(), servers.ExecutorFlags())
	if err != nil {
		return "", err
	}
	edges := edge.DefaultConfig()
	edges.EdgeID = "HOSTNAME"
	edgeTable, err := keyTable(edges, edges.Flags())
	if err != nil {
		return "", err
	}
	return "# Configuration reference\n\n" +
		"The flag `--database-url`, the variable `METALRUN_DATABASE_URL` and the key `database_url` of the `--config` file are one\n" +
		"setting, in that order of precedence. An unknown key is an error. `METALRUN_LOG_LEVEL` is `debug`, `info`, `warn` or `error`.\n" +
		"\n## The apiserver and the executor\n\nThey share one file.\n" + serverTable +
		"\n## The boot edge\n" + edgeTable, nil
}

func keyTable[T any](settings T, sets ...*pflag.FlagSet) (string, error) {
	var root yaml.Node
	if err := root.Encode(settings); err != nil {
		return "", err
	}
	table := header("Key", "Flag of", "Default", "Meaning")
	var problems []error
	hasKey := map[*pflag.Flag]bool{}
	var visit func(prefix string, mapping *yaml.Node)
	visit = func(prefix string, mapping *yaml.Node) {
		for pair := range slices.Chunk(mapping.Content, 2) {
			key, value := prefix+pair[0].Value, pair[1]
			flagName := strings.NewReplacer("_", "-", ".", "-").Replace(key)
			meaning := fileOnly[key]
			var programs []string
			for _, set := range sets {
				if f := set.Lookup(flagName); f != nil {
					meaning = f.Usage
					programs = append(programs, set.Name())
					hasKey[f] = true
				}
			}
			switch {
			case meaning != "":
				table += row(code(key), strings.Join(programs, ", "), code(value.Value), meaning)
			case len(value.Content) > 0:
				visit(key+".", value)
			default:
				problems = append(problems, fmt.Errorf("the key %s has no flag and no description", key))
			}
		}
	}
	visit("", &root)
	for _, set := range sets {
		set.VisitAll(func(f *pflag.Flag) {
			if !hasKey[f] {
				problems = append(problems, fmt.Errorf("the flag --%s has no key", f.Name))
			}
		})
	}
	return table, errors.Join(problems...)
}
