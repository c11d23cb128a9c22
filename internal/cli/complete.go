package cli

import (
	"cmp"
	"context"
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
	// Without complete, the shell offers files.
	complete completer
}

// completer lists the values that start with a prefix.
type completer func(ctx context.Context, a *app, prefix string) []string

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
	"CONTEXT":    {"prod", contextNames},
}

func contextNames(context.Context, *app, string) []string {
	saved, _ := readContexts() // completion has no place for an error
	return append(saved.names(), devContext)
}

func oneOf(values ...string) completer {
	return func(context.Context, *app, string) []string { return values }
}

// idsOf asks the API for the first page of ids. If that fails, it offers none.
func idsOf[T proto.Message](field string, list func(*app, context.Context, query) ([]T, string, error), id func(T) string) completer {
	return func(ctx context.Context, a *app, prefix string) []string {
		ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
		api, err := a.connect()
		if err != nil {
			return nil
		}
		defer api.Close()
		a.api = api

		var q query
		if prefix != "" {
			q.filter = field + "=" + strconv.Quote(prefix+"*")
		}
		items, _, err := list(a, ctx, q)
		if err != nil {
			return nil
		}
		var ids []string
		for _, item := range items {
			ids = append(ids, id(item))
		}
		return ids
	}
}

// addCompletionAndExamples gives them to a command, and to all beneath it.
func (a *app) addCompletionAndExamples(cmd *cobra.Command) {
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		// The last word of its name says what a flag takes: --bmc-credential takes a CREDENTIAL.
		parts := strings.Split(flag.Name, "-")
		word := strings.ToUpper(parts[len(parts)-1])
		complete := func(cmd *cobra.Command, _ []string, prefix string) ([]string, cobra.ShellCompDirective) {
			return a.complete(cmd.Context(), word, prefix)
		}
		_ = cmd.RegisterFlagCompletionFunc(flag.Name, complete)
	})
	for _, sub := range cmd.Commands() {
		a.addCompletionAndExamples(sub)
	}
	if cmd.HasSubCommands() {
		return
	}
	words := strings.Fields(cmd.Use)[1:]
	cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, prefix string) ([]string, cobra.ShellCompDirective) {
		if len(args) >= len(words) {
			return nil, cobra.ShellCompDirectiveNoFileComp
		}
		return a.complete(cmd.Context(), words[len(args)], prefix)
	}
	example := "  " + cmd.CommandPath()
	for _, word := range words {
		example += " " + arguments[word].sample
	}
	cmd.Example = cmp.Or(cmd.Example, strings.TrimRight(example, " "))
}

// complete offers the values of a word such as MACHINE or [MACHINE].
func (a *app) complete(ctx context.Context, word, prefix string) ([]string, cobra.ShellCompDirective) {
	arg := arguments[strings.Trim(word, "[]")]
	if arg.complete == nil {
		return nil, cobra.ShellCompDirectiveDefault
	}
	return arg.complete(ctx, a, prefix), cobra.ShellCompDirectiveNoFileComp
}
