package cli

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// argument is what a word of a command's use, or a flag of that name, stands for.
type argument struct {
	// sample goes into the example of a command that has none.
	sample string
	// complete lists the values that start with a prefix. Without it, the shell offers files.
	complete func(ctx context.Context, a *app, prefix string) []string
}

var arguments = map[string]argument{
	"MACHINE":    {"m-1", idsOf("machine_id", (*app).listMachines, (*v1.Machine).GetMachineId)},
	"RUN":        {"run-1hq3k7c2m4xw6tzbd5a", idsOf("run_id", (*app).listRuns, (*v1.Run).GetRunId)},
	"ROLLOUT":    {"rollout-1hq3k7c2m4xw6tzbd5a", idsOf("rollout_id", (*app).listRollouts, (*v1.Rollout).GetRolloutId)},
	"SCAN":       {"scan-1hq3k7c2m4xw6tzbd5a", idsOf("scan_id", (*app).listScans, (*v1.Scan).GetScanId)},
	"TOKEN":      {"token-1hq3k7c2m4xw6tzbd5a", idsOf("token_id", (*app).listTokens, (*v1.Token).GetTokenId)},
	"PLAN":       {"uptime", idsOf("plan_id", (*app).listPlans, (*v1.Plan).GetPlanId)},
	"IMAGE":      {"debian-12", idsOf("image_id", (*app).listImages, (*v1.Image).GetImageId)},
	"CREDENTIAL": {"rack-7", idsOf("credential_id", (*app).listCredentials, (*v1.Credential).GetCredentialId)},
	"CLUSTER":    {"prod", idsOf("cluster_id", (*app).listClusters, (*v1.Cluster).GetClusterId)},
	"PROFILE":    {"workers", idsOf("profile_id", (*app).listProfiles, (*v1.BootProfile).GetProfileId)},
	"WEBHOOK":    {"pager", idsOf("webhook_id", (*app).listWebhooks, (*v1.Webhook).GetWebhookId)},
	"PEER":       {"ssh:m-1", idsOf("peer", (*app).listPins, (*v1.Pin).GetPeer)},
	"TYPE":       {"reboot", oneOf("repave", "reboot", "upgrade", "net-reconfig", "rma")},
	"PHASE":      {"maintenance", oneOf("ready", "maintenance", "retired")},
	"OUTPUT":     {"", oneOf("table", "json", "yaml")},
	"MAC":        {"aa:bb:cc:dd:ee:ff", oneOf()},
	"CONTEXT": {"prod", func(context.Context, *app, string) []string {
		saved, _ := readContexts()
		return append(slices.Sorted(maps.Keys(saved.Contexts)), devContext)
	}},
}

func oneOf(values ...string) func(context.Context, *app, string) []string {
	return func(context.Context, *app, string) []string { return values }
}

func idsOf[T proto.Message](field string, list func(*app, context.Context, query) ([]T, string, error), id func(T) string) func(context.Context, *app, string) []string {
	return func(ctx context.Context, a *app, prefix string) (ids []string) {
		ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
		var err error
		if a.api, err = a.connect(); err != nil {
			return nil
		}
		defer a.api.Close()
		q := query{}
		if prefix != "" {
			q.filter = field + "=" + strconv.Quote(prefix+"*")
		}
		items, _, _ := list(a, ctx, q)
		for _, item := range items {
			ids = append(ids, id(item))
		}
		return ids
	}
}

// furnish gives a command, and all beneath it, completion and an example.
func (a *app) furnish(cmd *cobra.Command) {
	offer := func(cmd *cobra.Command, word, prefix string) ([]string, cobra.ShellCompDirective) {
		if complete := arguments[strings.Trim(word, "[]")].complete; complete != nil {
			return complete(cmd.Context(), a, prefix), cobra.ShellCompDirectiveNoFileComp
		}
		return nil, cobra.ShellCompDirectiveDefault
	}
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		word := strings.ToUpper(flag.Name[strings.LastIndex(flag.Name, "-")+1:])
		_ = cmd.RegisterFlagCompletionFunc(flag.Name, func(cmd *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
			return offer(cmd, word, prefix)
		})
	})
	for _, sub := range cmd.Commands() {
		a.furnish(sub)
	}
	if cmd.HasSubCommands() {
		return
	}
	words := strings.Fields(cmd.Use)[1:]
	cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, prefix string) ([]string, cobra.ShellCompDirective) {
		if len(args) >= len(words) {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return offer(cmd, words[len(args)], prefix)
	}
	example := "  " + cmd.CommandPath()
	for _, word := range words {
		example += " " + arguments[word].sample
	}
	cmd.Example = cmp.Or(cmd.Example, strings.TrimRight(example, " "))
}
