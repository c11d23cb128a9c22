package cli

import (
	"cmp"
	"context"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// query asks for one page of a list.
type query struct {
	filter, token string
	size          int32
}

// lister returns a page, and the token of the next.
type lister[T proto.Message] func(context.Context, query) ([]T, string, error)

// all returns the items of every page, or the first limit of them.
func (list lister[T]) all(ctx context.Context, filter string, limit int) (all []T, err error) {
	for q := (query{filter: filter, size: int32(min(cmp.Or(max(limit, 0), 10_000), 10_000))}); ; {
		var items []T
		if items, q.token, err = list(ctx, q); err != nil {
			return nil, err
		}
		if all = append(all, items...); limit > 0 && len(all) >= limit {
			return all[:limit], nil
		} else if q.token == "" {
			return all, nil
		}
	}
}

// listCommand prints all pages of a list, or its first --limit items.
func listCommand[T proto.Message](a *app, v view[T], sampleFilter string, list lister[T]) *cobra.Command {
	var filter string
	var limit int
	cmd := a.call("list", "List them", func(ctx context.Context, _ []string) error {
		items, err := list.all(ctx, filter, limit)
		if err != nil {
			return err
		}
		return v.print(a, items...)
	})
	cmd.Flags().StringVar(&filter, "filter", "", "which to list, such as '"+sampleFilter+"'")
	cmd.Flags().IntVar(&limit, "limit", 0, "the most to list; 0 for all")
	return cmd
}

func (a *app) listMachines(ctx context.Context, q query) ([]*v1.Machine, string, error) {
	page, err := a.api.Machines.ListMachines(ctx, &v1.ListMachinesRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size})
	return page.GetMachines(), page.GetNextPageToken(), err
}

func (a *app) listRuns(ctx context.Context, q query) ([]*v1.Run, string, error) {
	page, err := a.api.Runs.ListRuns(ctx, &v1.ListRunsRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size})
	return page.GetRuns(), page.GetNextPageToken(), err
}

func (a *app) listRollouts(ctx context.Context, q query) ([]*v1.Rollout, string, error) {
	page, err := a.api.Rollouts.ListRollouts(ctx, &v1.ListRolloutsRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size})
	return page.GetRollouts(), page.GetNextPageToken(), err
}

func (a *app) listScans(ctx context.Context, q query) ([]*v1.Scan, string, error) {
	page, err := a.api.Scans.ListScans(ctx, &v1.ListScansRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size})
	return page.GetScans(), page.GetNextPageToken(), err
}

func (a *app) listTokens(ctx context.Context, q query) ([]*v1.Token, string, error) {
	page, err := a.api.Tokens.ListTokens(ctx, &v1.ListTokensRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size})
	return page.GetTokens(), page.GetNextPageToken(), err
}

func (a *app) listPlans(ctx context.Context, q query) ([]*v1.Plan, string, error) {
	page, err := a.api.Plans.ListPlans(ctx, &v1.ListPlansRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size})
	return page.GetPlans(), page.GetNextPageToken(), err
}

func (a *app) listImages(ctx context.Context, q query) ([]*v1.Image, string, error) {
	page, err := a.api.Images.ListImages(ctx, &v1.ListImagesRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size})
	return page.GetImages(), page.GetNextPageToken(), err
}

func (a *app) listCredentials(ctx context.Context, q query) ([]*v1.Credential, string, error) {
	page, err := a.api.Credentials.ListCredentials(ctx, &v1.ListCredentialsRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size})
	return page.GetCredentials(), page.GetNextPageToken(), err
}

func (a *app) listClusters(ctx context.Context, q query) ([]*v1.Cluster, string, error) {
	page, err := a.api.Clusters.ListClusters(ctx, &v1.ListClustersRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size})
	return page.GetClusters(), page.GetNextPageToken(), err
}

func (a *app) listProfiles(ctx context.Context, q query) ([]*v1.BootProfile, string, error) {
	page, err := a.api.Profiles.ListBootProfiles(ctx, &v1.ListBootProfilesRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size})
	return page.GetProfiles(), page.GetNextPageToken(), err
}

func (a *app) listWebhooks(ctx context.Context, q query) ([]*v1.Webhook, string, error) {
	page, err := a.api.Webhooks.ListWebhooks(ctx, &v1.ListWebhooksRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size})
	return page.GetWebhooks(), page.GetNextPageToken(), err
}

func (a *app) listPins(ctx context.Context, q query) ([]*v1.Pin, string, error) {
	page, err := a.api.Pins.ListPins(ctx, &v1.ListPinsRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size})
	return page.GetPins(), page.GetNextPageToken(), err
}

func (a *app) listEdges(ctx context.Context, q query) ([]*v1.Edge, string, error) {
	page, err := a.api.Edges.ListEdges(ctx, &v1.ListEdgesRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size})
	return page.GetEdges(), page.GetNextPageToken(), err
}

func (a *app) listUnknownMacs(ctx context.Context, q query) ([]*v1.UnknownMac, string, error) {
	page, err := a.api.Edges.ListUnknownMacs(ctx, &v1.ListUnknownMacsRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size})
	return page.GetUnknownMacs(), page.GetNextPageToken(), err
}

func (a *app) listEvents(ctx context.Context, q query) ([]*v1.Event, string, error) {
	page, err := a.api.Events.ListEvents(ctx, &v1.ListEventsRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size})
	return page.GetEvents(), page.GetNextPageToken(), err
}
