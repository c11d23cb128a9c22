package scaleway

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/scaleway/scaleway-sdk-go/api/baremetal/v1"
	iam "github.com/scaleway/scaleway-sdk-go/api/iam/v1alpha1"
	gossh "golang.org/x/crypto/ssh"

	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
)

// The checkpoints of an installation.
const (
	// The API has no idempotency key. So each order carries one more SSH key, made for this job and with no
	// private half, and the server's list of keys then says whether that order was taken. markerKey holds its id.
	markerKey = "scaleway-marker"
	// installedUser holds the user of a finished installation. It is saved before the marker is deleted.
	installedUser = "scaleway-installed-user"
)

const (
	// orderRefusals is how often an order may be turned down, with no word on whether that will pass.
	orderRefusals = 5
	// markerPatience bounds the deletion of a marker, which opens nothing and may be left.
	markerPatience = 30 * time.Second
)

// Install has Scaleway reinstall the server. It outlasts every failure of the API that is not certain.
func (s *server) Install(ctx context.Context, job providers.Job, req providers.Installation) (*providers.Installed, error) {
	i := &installation{server: s, job: job, image: req.ImageID}
	user, err := i.run(ctx)
	if err == nil || providers.IsPermanent(err) {
		i.deleteMarker(ctx)
	}
	if err != nil {
		return nil, err
	}
	return &providers.Installed{Summary: "Scaleway installed " + req.ImageID, InstanceID: job.ID(), SSHUser: user}, nil
}

// InstalledUser returns the user that Scaleway made when it last installed the server, or "" if it never has.
func (s *server) InstalledUser(ctx context.Context) (string, error) {
	found, err := s.read(ctx)
	if err != nil {
		return "", err
	}
	if found.Install == nil {
		return "", nil
	}
	return found.Install.User, nil
}

// installation is one job's order for a system.
type installation struct {
	*server
	job      providers.Job
	image    string
	refusals int
	// askedOS means that the old OS has had its chance to shut down.
	askedOS bool
}

// run returns the user that metalrun's key opens.
func (i *installation) run(ctx context.Context) (string, error) {
	if user, finished := i.job.Recall(installedUser); finished {
		return user, nil
	}
	if err := i.insist(ctx, i.order); err != nil {
		return "", err
	}
	// The power is Scaleway's business from here on, and a step that ends must not try to restore it.
	if err := i.job.Record(ctx, providers.PoweringOn, ""); err != nil {
		return "", err
	}

	i.job.Logf("waiting for Scaleway to install %s", i.image)
	var found *baremetal.Server
	err := i.insist(ctx, func(api api) (err error) {
		found, err = api.await("the installation, which cannot be cancelled", i.ended)
		return err
	})
	if err != nil {
		return "", err
	}
	if found.Install.Status != baremetal.ServerInstallStatusCompleted {
		i.deleteMarker(ctx)
		return "", fmt.Errorf("the installation of machine %s ended as %s; see Scaleway's console",
			i.machine.GetMachineId(), found.Install.Status)
	}
	if err := i.job.Record(ctx, installedUser, found.Install.User); err != nil {
		return "", err
	}
	return found.Install.User, nil
}

func (i *installation) insist(ctx context.Context, operation func(api) error) error {
	return providers.Insist(ctx, i.job, func() error { return i.with(ctx, operation) })
}

func (i *installation) ordered(found *baremetal.Server) bool {
	marker, marked := i.job.Recall(markerKey)
	return marked && found.Install != nil && slices.Contains(found.Install.SSHKeyIDs, marker)
}

func (i *installation) ended(found *baremetal.Server) bool {
	return i.ordered(found) && (settled(found) || found.Install.Status == baremetal.ServerInstallStatusError)
}

// order asks for the installation, unless this job's order has been taken: before a takeover, or with its reply lost.
func (i *installation) order(api api) error {
	orderedOrSettled := func(found *baremetal.Server) bool { return i.ordered(found) || settled(found) }
	found, err := api.await("its last operation to end", orderedOrSettled)
	if err != nil {
		return err
	}
	if i.ordered(found) {
		return nil
	}
	req, err := i.prepare(api, found)
	if err != nil {
		return err
	}
	if err := i.shutDown(api.ctx, found); err != nil {
		return err
	}
	if err := i.job.OverwritingOS(api.ctx); err != nil {
		return err
	}
	_, failure := api.metal.InstallServer(req, api.option)
	if failure == nil || refused(failure) {
		return failure
	}
	if turnedDown(failure) {
		i.refusals++
	}
	if i.refusals == orderRefusals {
		return providers.Permanent(fmt.Errorf("the order was turned down %d times: %w", orderRefusals, failure))
	}
	if turnedDown(failure) {
		// Only the installation of a server that is ready is known to be taken.
		if err := api.reach(baremetal.ServerStatusReady, api.start); err != nil {
			return err
		}
	}
	// An order that was taken after all gets time to show.
	if err := loop.Pause(api.ctx, i.config.PollInterval, nil); err != nil {
		return err
	}
	return failure
}

// shutDown gives the old OS its chance, since an installation restarts the server without a word to it.
func (i *installation) shutDown(ctx context.Context, found *baremetal.Server) error {
	orderly, ok := i.job.(providers.OrderlyJob)
	if !ok || i.askedOS || found.Status != baremetal.ServerStatusReady {
		return nil
	}
	if err := i.job.Record(ctx, providers.PoweringOff, ""); err != nil {
		return err
	}
	if err := orderly.ShutDown(ctx, i.server); err != nil {
		return err
	}
	i.askedOS = true
	return nil
}

// prepare checks the order, and puts the keys that it names into the server's project.
func (i *installation) prepare(api api, found *baremetal.Server) (*baremetal.InstallServerRequest, error) {
	parts, err := api.check(found, i.image)
	if err != nil {
		return nil, err
	}
	access := parts.ownKey
	if access == nil {
		access, err = api.addKey(found.ProjectID, "metalrun", parts.own.GetPublicKey())
		if err != nil {
			return nil, err
		}
	}
	marker, err := i.ensureMarker(api, found.ProjectID, parts.keys)
	if err != nil {
		return nil, err
	}
	if err := i.job.Record(api.ctx, markerKey, marker.ID); err != nil {
		return nil, err
	}
	req := &baremetal.InstallServerRequest{
		ServerID: i.id, OsID: parts.system.ID, Hostname: parts.hostname, SSHKeyIDs: []string{access.ID, marker.ID},
	}
	if parts.system.User != nil && parts.system.User.Editable {
		req.User = new(parts.own.GetUsername())
	}
	return req, nil
}

// ensureMarker looks for the job's marker by name, since the reply that gave its id may have been lost.
func (i *installation) ensureMarker(api api, projectID string, keys []*iam.SSHKey) (*iam.SSHKey, error) {
	name := "metalrun-" + i.job.ID()
	for _, key := range keys {
		if key.Name == name {
			return key, nil
		}
	}
	unusable, _, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, err
	}
	key, err := gossh.NewPublicKey(unusable)
	if err != nil {
		return nil, err
	}
	return api.addKey(projectID, name, strings.TrimSpace(string(gossh.MarshalAuthorizedKey(key))))
}

func (a api) addKey(projectID, name, publicKey string) (*iam.SSHKey, error) {
	return a.iam.CreateSSHKey(&iam.CreateSSHKeyRequest{Name: name, PublicKey: publicKey, ProjectID: projectID}, a.option)
}

func (i *installation) deleteMarker(ctx context.Context) {
	marker, marked := i.job.Recall(markerKey)
	if !marked {
		return
	}
	briefly, cancel := context.WithTimeout(ctx, markerPatience)
	defer cancel()
	err := i.insist(briefly, func(api api) error {
		return api.iam.DeleteSSHKey(&iam.DeleteSSHKeyRequest{SSHKeyID: marker}, api.option)
	})
	if err != nil && !notFound(err) {
		i.job.Logf("the SSH key metalrun-%s, which opens nothing, is left in the project: %v", i.job.ID(), err)
	}
}
