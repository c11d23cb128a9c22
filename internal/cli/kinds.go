package cli

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/validate"
)

// kind is a kind of resource that apply can store.
type kind struct {
	empty proto.Message
	// id is the field that names one.
	id string
	// output lists the fields that the server fills in.
	output []string
	get    func(context.Context, string) (proto.Message, error)
	put    func(context.Context, proto.Message) error
	// check is what the server would refuse beyond the protos' rules, as far as the CLI can know it.
	check func(proto.Message) error
}

func newKind[T proto.Message](id, output string, get func(context.Context, string) (T, error), put func(context.Context, T) (T, error), check func(T) error) *kind {
	var zero T
	typed := func(m proto.Message) T { item, _ := m.(T); return item }
	return &kind{
		empty: zero, id: id, output: strings.Fields(output),
		get: func(ctx context.Context, id string) (proto.Message, error) { return get(ctx, id) },
		put: func(ctx context.Context, m proto.Message) error { _, err := put(ctx, typed(m)); return err },
		check: func(m proto.Message) error {
			if err := validate.Message(m); err != nil || check == nil {
				return err
			}
			return check(typed(m))
		},
	}
}

func (k *kind) name() string { return string(proto.MessageName(k.empty).Name()) }

// kinds is in the order in which they are stored: what others refer to comes first.
func kinds(api *client.Client) []*kind {
	return []*kind{
		newKind("credential_id", "public_key", func(ctx context.Context, id string) (*v1.Credential, error) {
			return api.Credentials.GetCredential(ctx, &v1.GetCredentialRequest{CredentialId: id})
		}, func(ctx context.Context, c *v1.Credential) (*v1.Credential, error) {
			return api.Credentials.PutCredential(ctx, &v1.PutCredentialRequest{Credential: c})
		}, nil),
		newKind("image_id", "", func(ctx context.Context, id string) (*v1.Image, error) {
			return api.Images.GetImage(ctx, &v1.GetImageRequest{ImageId: id})
		}, func(ctx context.Context, i *v1.Image) (*v1.Image, error) {
			return api.Images.PutImage(ctx, &v1.PutImageRequest{Image: i})
		}, nil),
		newKind("cluster_id", "reachable", func(ctx context.Context, id string) (*v1.Cluster, error) {
			return api.Clusters.GetCluster(ctx, &v1.GetClusterRequest{ClusterId: id})
		}, func(ctx context.Context, c *v1.Cluster) (*v1.Cluster, error) {
			return api.Clusters.PutCluster(ctx, &v1.PutClusterRequest{Cluster: c})
		}, nil),
		newKind("plan_id", "", func(ctx context.Context, id string) (*v1.Plan, error) {
			return api.Plans.GetPlan(ctx, &v1.GetPlanRequest{PlanId: id})
		}, func(ctx context.Context, p *v1.Plan) (*v1.Plan, error) {
			return api.Plans.CreatePlan(ctx, &v1.CreatePlanRequest{Plan: p})
		}, lifecycle.ValidatePlan),
		newKind("webhook_id", "host last_error", func(ctx context.Context, id string) (*v1.Webhook, error) {
			return api.Webhooks.GetWebhook(ctx, &v1.GetWebhookRequest{WebhookId: id})
		}, func(ctx context.Context, w *v1.Webhook) (*v1.Webhook, error) {
			return api.Webhooks.PutWebhook(ctx, &v1.PutWebhookRequest{Webhook: w})
		}, nil),
		newKind("machine_id", "status etag created_at updated_at", func(ctx context.Context, id string) (*v1.Machine, error) {
			return api.Machines.GetMachine(ctx, &v1.GetMachineRequest{MachineId: id})
		}, func(ctx context.Context, m *v1.Machine) (*v1.Machine, error) {
			return api.Machines.RegisterMachine(ctx, &v1.RegisterMachineRequest{Machine: m})
		}, func(m *v1.Machine) error {
			m.Spec = cmp.Or(m.GetSpec(), &v1.MachineSpec{})
			return lifecycle.NormalizeSpec(m.GetSpec())
		}),
		newKind("profile_id", "warnings packed_fields", func(ctx context.Context, id string) (*v1.BootProfile, error) {
			return api.Profiles.GetBootProfile(ctx, &v1.GetBootProfileRequest{ProfileId: id})
		}, func(ctx context.Context, p *v1.BootProfile) (*v1.BootProfile, error) {
			return api.Profiles.PutBootProfile(ctx, &v1.PutBootProfileRequest{Profile: p})
		}, boot.PrepareProfile),
	}
}

// kindOf takes the key "kind" out of a document, or else goes by the id that it has.
func kindOf(d document, all []*kind) (int, error) {
	var names []string
	stated := keyIndex(d.Node, "kind")
	// Backwards, since a boot profile may have a machine's id too.
	for i, k := range slices.Backward(all) {
		if stated < 0 && keyIndex(d.Node, k.id) >= 0 && keyIndex(d.Node, "request_id") < 0 {
			return i, nil
		} else if stated >= 0 && strings.EqualFold(strings.ReplaceAll(d.Content[stated+1].Value, "-", ""), k.name()) {
			d.Content = slices.Delete(d.Content, stated, stated+2)
			return i, nil
		}
		names = append(names, k.name())
	}
	slices.Sort(names)
	return 0, d.errorf(d.lineOf("kind"), "kind must be one of %s; runs, rollouts, scans and tokens have commands of their own", strings.Join(names, ", "))
}
