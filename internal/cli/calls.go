package cli

import (
	"context"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// getter fetches a resource by its id.
type getter[T proto.Message] func(ctx context.Context, id string) (T, error)

// putter stores a resource, and returns it as the server has it.
type putter[T proto.Message] func(ctx context.Context, item T) (T, error)

func (a *app) getMachine(ctx context.Context, id string) (*v1.Machine, error) {
	return a.api.Machines.GetMachine(ctx, &v1.GetMachineRequest{MachineId: id})
}

func (a *app) putMachine(ctx context.Context, machine *v1.Machine) (*v1.Machine, error) {
	return a.api.Machines.RegisterMachine(ctx, &v1.RegisterMachineRequest{Machine: machine})
}

func (a *app) getPlan(ctx context.Context, id string) (*v1.Plan, error) {
	return a.api.Plans.GetPlan(ctx, &v1.GetPlanRequest{PlanId: id})
}

func (a *app) putPlan(ctx context.Context, plan *v1.Plan) (*v1.Plan, error) {
	return a.api.Plans.CreatePlan(ctx, &v1.CreatePlanRequest{Plan: plan})
}

func (a *app) getImage(ctx context.Context, id string) (*v1.Image, error) {
	return a.api.Images.GetImage(ctx, &v1.GetImageRequest{ImageId: id})
}

func (a *app) putImage(ctx context.Context, image *v1.Image) (*v1.Image, error) {
	return a.api.Images.PutImage(ctx, &v1.PutImageRequest{Image: image})
}

func (a *app) getCredential(ctx context.Context, id string) (*v1.Credential, error) {
	return a.api.Credentials.GetCredential(ctx, &v1.GetCredentialRequest{CredentialId: id})
}

func (a *app) putCredential(ctx context.Context, credential *v1.Credential) (*v1.Credential, error) {
	return a.api.Credentials.PutCredential(ctx, &v1.PutCredentialRequest{Credential: credential})
}

func (a *app) getCluster(ctx context.Context, id string) (*v1.Cluster, error) {
	return a.api.Clusters.GetCluster(ctx, &v1.GetClusterRequest{ClusterId: id})
}

func (a *app) putCluster(ctx context.Context, cluster *v1.Cluster) (*v1.Cluster, error) {
	return a.api.Clusters.PutCluster(ctx, &v1.PutClusterRequest{Cluster: cluster})
}

func (a *app) getProfile(ctx context.Context, id string) (*v1.BootProfile, error) {
	return a.api.Profiles.GetBootProfile(ctx, &v1.GetBootProfileRequest{ProfileId: id})
}

func (a *app) putProfile(ctx context.Context, profile *v1.BootProfile) (*v1.BootProfile, error) {
	return a.api.Profiles.PutBootProfile(ctx, &v1.PutBootProfileRequest{Profile: profile})
}

func (a *app) getWebhook(ctx context.Context, id string) (*v1.Webhook, error) {
	return a.api.Webhooks.GetWebhook(ctx, &v1.GetWebhookRequest{WebhookId: id})
}

func (a *app) putWebhook(ctx context.Context, webhook *v1.Webhook) (*v1.Webhook, error) {
	return a.api.Webhooks.PutWebhook(ctx, &v1.PutWebhookRequest{Webhook: webhook})
}

func (a *app) getRun(ctx context.Context, id string) (*v1.Run, error) {
	return a.api.Runs.GetRun(ctx, &v1.GetRunRequest{RunId: id})
}
