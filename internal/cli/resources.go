package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// addFromFile is an "add" command that sends the resource in a file.
func addFromFile[T proto.Message](a *app, v view[T], empty T, example string, send func(context.Context, T) (T, error)) *cobra.Command {
	var file string
	cmd := a.call("add", "Store the one in a YAML or JSON file", func(ctx context.Context, _ []string) error {
		if err := a.readResource(file, empty); err != nil {
			return err
		}
		return v.result(a)(send(ctx, empty))
	})
	cmd.Example = example
	cmd.Flags().StringVarP(&file, "file", "f", "", "the file; - for standard input")
	_ = cmd.MarkFlagRequired("file")
	return cmd
}

const forcePastPlans = "delete it although a plan names it"

func (a *app) planCommand() *cobra.Command {
	v := view[*v1.Plan]{"PLAN STEPS NAME", func(p *v1.Plan) []string {
		var names []string
		for _, step := range p.GetSteps() {
			names = append(names, step.GetName())
		}
		return []string{p.GetPlanId(), strings.Join(names, ","), p.GetDisplayName()}
	}}
	return group("plan", "Keep the recipes that runs follow",
		addFromFile(a, v, &v1.Plan{}, `  echo '{plan_id: uptime, steps: [{name: ask, ssh: {command: uptime}}]}' | metalrun plan add -f -`,
			func(ctx context.Context, plan *v1.Plan) (*v1.Plan, error) {
				return a.api.Plans.CreatePlan(ctx, &v1.CreatePlanRequest{Plan: plan})
			}),
		a.call("get PLAN", "Show a plan", func(ctx context.Context, args []string) error {
			return a.whole(a.api.Plans.GetPlan(ctx, &v1.GetPlanRequest{PlanId: args[0]}))
		}),
		listCommand(a, v, "plan_id=default-*", a.listPlans),
		a.deleteCommand("PLAN", "", func(ctx context.Context, id string, _ bool) (*emptypb.Empty, error) {
			return a.api.Plans.DeletePlan(ctx, &v1.DeletePlanRequest{PlanId: id})
		}))
}

func (a *app) imageCommand() *cobra.Command {
	v := view[*v1.Image]{"IMAGE URL CHECKSUM", func(i *v1.Image) []string {
		return []string{i.GetImageId(), i.GetUrl(), i.GetSha256() + i.GetSha256Url()}
	}}
	image := &v1.Image{}
	add := a.call("add IMAGE", "Store an image, or replace it", func(ctx context.Context, args []string) error {
		image.ImageId = args[0]
		return v.result(a)(a.api.Images.PutImage(ctx, &v1.PutImageRequest{Image: image}))
	})
	add.Example = "  metalrun image add debian-12 --url /files/debian-12.raw.zst --sha256-url /files/SHA256SUMS"
	add.Flags().StringVar(&image.Url, "url", "", "URL of the image, or its path on the boot edge")
	add.Flags().StringVar(&image.Sha256, "sha256", "", "checksum of the file")
	add.Flags().StringVar(&image.Sha256Url, "sha256-url", "", "URL of a checksum file that lists it")
	return group("image", "Keep the OS images", add,
		a.call("get IMAGE", "Show an image", func(ctx context.Context, args []string) error {
			return a.whole(a.api.Images.GetImage(ctx, &v1.GetImageRequest{ImageId: args[0]}))
		}),
		listCommand(a, v, "image_id=debian-*", a.listImages),
		a.deleteCommand("IMAGE", forcePastPlans, func(ctx context.Context, id string, force bool) (*emptypb.Empty, error) {
			return a.api.Images.DeleteImage(ctx, &v1.DeleteImageRequest{ImageId: id, Force: force})
		}))
}

// readSecret reads a file, if one is named, without its last line break.
func (a *app) readSecret(path string) (string, error) {
	if path == "" {
		return "", nil
	}
	data, err := a.readFile(path)
	return strings.TrimRight(string(data), "\r\n"), err
}

func (a *app) credentialCommand() *cobra.Command {
	v := view[*v1.Credential]{"CREDENTIAL USER PUBLIC-KEY", func(c *v1.Credential) []string {
		return []string{c.GetCredentialId(), c.GetUsername(), c.GetPublicKey()}
	}}
	credential := &v1.Credential{}
	var passwordFile, keyFile string
	add := a.call("add CREDENTIAL", "Store a login, or replace it", func(ctx context.Context, args []string) error {
		password, passwordErr := a.readSecret(passwordFile)
		key, keyErr := a.readSecret(keyFile)
		if err := errors.Join(passwordErr, keyErr); err != nil {
			return err
		}
		credential.CredentialId, credential.Password, credential.PrivateKey = args[0], password, key
		return v.result(a)(a.api.Credentials.PutCredential(ctx, &v1.PutCredentialRequest{Credential: credential}))
	})
	add.Example = "  metalrun credential add rack-7 --username root --password-file - < password.txt"
	add.Flags().StringVar(&credential.Username, "username", "", "the account")
	add.Flags().StringVar(&passwordFile, "password-file", "", "file with the password; - for standard input")
	add.Flags().StringVar(&keyFile, "private-key-file", "", "file with an SSH private key")
	add.Flags().BoolVar(&credential.SshAgent, "ssh-agent", false, "use the keys of the executor's SSH agent")
	return group("credential", "Keep logins for BMCs and hosts", add,
		a.call("get CREDENTIAL", "Show a credential, without its secrets", func(ctx context.Context, args []string) error {
			return a.whole(a.api.Credentials.GetCredential(ctx, &v1.GetCredentialRequest{CredentialId: args[0]}))
		}),
		listCommand(a, v, "username=root", a.listCredentials),
		a.deleteCommand("CREDENTIAL", "", func(ctx context.Context, id string, _ bool) (*emptypb.Empty, error) {
			return a.api.Credentials.DeleteCredential(ctx, &v1.DeleteCredentialRequest{CredentialId: id})
		}))
}

func (a *app) clusterCommand() *cobra.Command {
	v := view[*v1.Cluster]{"CLUSTER CUSTOMER REACHABLE", func(c *v1.Cluster) []string {
		return []string{c.GetClusterId(), c.GetCustomerId(), c.GetReachable().GetReason()}
	}}
	cluster := &v1.Cluster{DrainConsent: &v1.DrainConsent{}}
	add := a.call("add CLUSTER KUBECONFIG-FILE", "Store a cluster, or replace it", func(ctx context.Context, args []string) (err error) {
		cluster.ClusterId = args[0]
		if cluster.Kubeconfig, err = a.readSecret(args[1]); err != nil {
			return err
		}
		return v.result(a)(a.api.Clusters.PutCluster(ctx, &v1.PutClusterRequest{Cluster: cluster}))
	})
	add.Example = "  metalrun cluster add prod metalrun.kubeconfig --delete-emptydir-data"
	add.Flags().StringVar(&cluster.CustomerId, "customer", "", "the tenant that may use it")
	add.Flags().BoolVar(&cluster.DrainConsent.DeleteEmptydirData, "delete-emptydir-data", false, "let a drain evict pods that have emptyDir volumes")
	add.Flags().BoolVar(&cluster.DrainConsent.EvictUnmanagedPods, "evict-unmanaged-pods", false, "let a drain evict pods that no controller would make again")
	return group("cluster", "Keep the Kubernetes clusters", add,
		a.call("get CLUSTER", "Show a cluster, without its secrets", func(ctx context.Context, args []string) error {
			return a.whole(a.api.Clusters.GetCluster(ctx, &v1.GetClusterRequest{ClusterId: args[0]}))
		}),
		listCommand(a, v, "cluster_id=prod-*", a.listClusters),
		a.deleteCommand("CLUSTER", forcePastPlans, func(ctx context.Context, id string, force bool) (*emptypb.Empty, error) {
			return a.api.Clusters.DeleteCluster(ctx, &v1.DeleteClusterRequest{ClusterId: id, Force: force})
		}))
}

func (a *app) pinCommand() *cobra.Command {
	v := view[*v1.Pin]{"PEER PINNED IDENTITY OFFERED", func(p *v1.Pin) []string {
		return []string{p.GetPeer(), when(p.GetPinnedAt()), p.GetIdentity(), p.GetOffered()}
	}}
	return group("pin", "See and replace trusted SSH host keys and BMC certificates",
		listCommand(a, v, "offered:*", a.listPins),
		a.call("accept PEER [IDENTITY]", "Trust an identity, by default the one that the peer last offered", func(ctx context.Context, args []string) error {
			peer, identity := args[0], args[1]
			if identity == "" {
				found, err := a.api.Pins.ListPins(ctx, &v1.ListPinsRequest{Filter: "offered:* peer=" + strconv.Quote(peer)})
				if err != nil || len(found.GetPins()) != 1 {
					return cmp.Or(err, fmt.Errorf("%s has offered no other identity; see: metalrun pin list", peer))
				}
				identity = found.GetPins()[0].GetOffered()
			}
			return v.result(a)(a.api.Pins.AcceptPin(ctx, &v1.AcceptPinRequest{Peer: peer, Identity: identity}))
		}))
}
