package cli

import (
	"context"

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

// listAll returns the items of every page, or the first limit of them.
func listAll[T proto.Message](ctx context.Context, list lister[T], filter string, limit int) ([]T, error) {
	const largestPage = 10_000
	q := query{filter: filter, size: largestPage}
	if limit > 0 && limit < largestPage {
		q.size = int32(limit)
	}
	var all []T
	for {
		items, next, err := list(ctx, q)
		if err != nil {
			return nil, err
		}
		all = append(all, items...)
		if limit > 0 && len(all) >= limit {
			return all[:limit], nil
		}
		if next == "" {
			return all, nil
		}
		q.token = next
	}
}

func (a *app) listMachines(ctx context.Context, q query) ([]*v1.Machine, string, error) {
	req := &v1.ListMachinesRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size}
	page, err := a.api.Machines.ListMachines(ctx, req)
	return page.GetMachines(), page.GetNextPageToken(), err
}

func (a *app) listRuns(ctx context.Context, q query) ([]*v1.Run, string, error) {
	req := &v1.ListRunsRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size}
	page, err := a.api.Runs.ListRuns(ctx, req)
	return page.GetRuns(), page.GetNextPageToken(), err
}

func (a *app) listRollouts(ctx context.Context, q query) ([]*v1.Rollout, string, error) {
	req := &v1.ListRolloutsRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size}
	page, err := a.api.Rollouts.ListRollouts(ctx, req)
	return page.GetRollouts(), page.GetNextPageToken(), err
}

func (a *app) listScans(ctx context.Context, q query) ([]*v1.Scan, string, error) {
	req := &v1.ListScansRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size}
	page, err := a.api.Scans.ListScans(ctx, req)
	return page.GetScans(), page.GetNextPageToken(), err
}

func (a *app) listTokens(ctx context.Context, q query) ([]*v1.Token, string, error) {
	req := &v1.ListTokensRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size}
	page, err := a.api.Tokens.ListTokens(ctx, req)
	return page.GetTokens(), page.GetNextPageToken(), err
}

func (a *app) listPlans(ctx context.Context, q query) ([]*v1.Plan, string, error) {
	req := &v1.ListPlansRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size}
	page, err := a.api.Plans.ListPlans(ctx, req)
	return page.GetPlans(), page.GetNextPageToken(), err
}

func (a *app) listImages(ctx context.Context, q query) ([]*v1.Image, string, error) {
	req := &v1.ListImagesRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size}
	page, err := a.api.Images.ListImages(ctx, req)
	return page.GetImages(), page.GetNextPageToken(), err
}

func (a *app) listCredentials(ctx context.Context, q query) ([]*v1.Credential, string, error) {
	req := &v1.ListCredentialsRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size}
	page, err := a.api.Credentials.ListCredentials(ctx, req)
	return page.GetCredentials(), page.GetNextPageToken(), err
}

func (a *app) listClusters(ctx context.Context, q query) ([]*v1.Cluster, string, error) {
	req := &v1.ListClustersRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size}
	page, err := a.api.Clusters.ListClusters(ctx, req)
	return page.GetClusters(), page.GetNextPageToken(), err
}

func (a *app) listProfiles(ctx context.Context, q query) ([]*v1.BootProfile, string, error) {
	req := &v1.ListBootProfilesRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size}
	page, err := a.api.Profiles.ListBootProfiles(ctx, req)
	return page.GetProfiles(), page.GetNextPageToken(), err
}

func (a *app) listWebhooks(ctx context.Context, q query) ([]*v1.Webhook, string, error) {
	req := &v1.ListWebhooksRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size}
	page, err := a.api.Webhooks.ListWebhooks(ctx, req)
	return page.GetWebhooks(), page.GetNextPageToken(), err
}

func (a *app) listPins(ctx context.Context, q query) ([]*v1.Pin, string, error) {
	req := &v1.ListPinsRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size}
	page, err := a.api.Pins.ListPins(ctx, req)
	return page.GetPins(), page.GetNextPageToken(), err
}

func (a *app) listEdges(ctx context.Context, q query) ([]*v1.Edge, string, error) {
	req := &v1.ListEdgesRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size}
	page, err := a.api.Edges.ListEdges(ctx, req)
	return page.GetEdges(), page.GetNextPageToken(), err
}

func (a *app) listUnknownMacs(ctx context.Context, q query) ([]*v1.UnknownMac, string, error) {
	req := &v1.ListUnknownMacsRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size}
	page, err := a.api.Edges.ListUnknownMacs(ctx, req)
	return page.GetUnknownMacs(), page.GetNextPageToken(), err
}

func (a *app) listEvents(ctx context.Context, q query) ([]*v1.Event, string, error) {
	req := &v1.ListEventsRequest{Filter: q.filter, PageToken: q.token, PageSize: q.size}
	page, err := a.api.Events.ListEvents(ctx, req)
	return page.GetEvents(), page.GetNextPageToken(), err
}
