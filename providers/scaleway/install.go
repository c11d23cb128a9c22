package scaleway

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"fmt"
	"slices"
	"strings"

	"github.com/scaleway/scaleway-sdk-go/api/baremetal/v1"
	iam "github.com/scaleway/scaleway-sdk-go/api/iam/v1alpha1"
	"github.com/scaleway/scaleway-sdk-go/scw"
	gossh "golang.org/x/crypto/ssh"

	"github.com/metalrun/metalrun/internal/loop"
	"github.com/metalrun/metalrun/providers"
)

// The API has no idempotency key. So each order carries one more SSH key, made for this job and with no
// private half, and the server's list of keys then says whether that order was taken.
const markerKey = "scaleway-marker"

// Install has Scaleway reinstall the server.
func (s *server) Install(ctx context.Context, job providers.Job, req providers.Installation) (installed *providers.Installed, err error) {
	err = s.with(ctx, func(api api) error {
		if err := api.order(job, req.ImageID); err != nil {
			return err
		}
		job.Logf("waiting for Scaleway to install %s", req.ImageID)
		found, err := api.await("the installation, which cannot be cancelled", func(found *baremetal.Server) bool {
			return ordered(job, found) && (settled(found) || found.Install.Status == baremetal.ServerInstallStatusError)
		})
		if err != nil {
			return err
		}
		marker, _ := job.Recall(markerKey)
		_ = api.iam.DeleteSSHKey(&iam.DeleteSSHKeyRequest{SSHKeyID: marker}, api.option) // it opens nothing
		if found.Install.Status != baremetal.ServerInstallStatusCompleted {
			return fmt.Errorf("the installation ended as %s; see Scaleway's console", found.Install.Status)
		}
		installed = &providers.Installed{Summary: "Scaleway installed " + req.ImageID, InstanceID: job.ID()}
		return nil
	})
	return installed, err
}

func ordered(job providers.Job, found *baremetal.Server) bool {
	marker, _ := job.Recall(markerKey)
	return found.Install != nil && slices.Contains(found.Install.SSHKeyIDs, marker)
}

// order returns once this job's order has been taken, whether now or before a takeover.
func (a api) order(job providers.Job, image string) (failure error) {
	for range 3 {
		found, err := a.await("its last operation to end", func(found *baremetal.Server) bool { return ordered(job, found) || settled(found) })
		if err != nil || ordered(job, found) {
			return err
		}
		req, err := a.prepare(job, found, image)
		if err != nil {
			return err
		}
		if err := job.OverwritingOS(a.ctx); err != nil {
			return err
		}
		// An error may be a lost reply, so the next round looks before it asks again.
		if _, failure = a.metal.InstallServer(req, a.option); failure == nil || refused(failure) {
			break
		}
		if err := loop.Pause(a.ctx, a.s.config.PollInterval, nil); err != nil {
			return err
		}
	}
	return failure
}

func (a api) prepare(job providers.Job, found *baremetal.Server, image string) (*baremetal.InstallServerRequest, error) {
	system, err := a.findOS(found, image)
	if err != nil {
		return nil, err
	}
	own, err := a.s.site.Credential(a.ctx, providers.OwnCredential)
	if err != nil {
		return nil, err
	}
	access, err := a.ensureKey(found.ProjectID, "metalrun", own.GetPublicKey())
	if err != nil {
		return nil, err
	}
	marker, marked := job.Recall(markerKey)
	if !marked {
		unusable, _, err := ed25519.GenerateKey(nil)
		if err != nil {
			return nil, err
		}
		key, err := gossh.NewPublicKey(unusable)
		if err != nil {
			return nil, err
		}
		if marker, err = a.ensureKey(found.ProjectID, "metalrun-"+job.ID(), strings.TrimSpace(string(gossh.MarshalAuthorizedKey(key)))); err != nil {
			return nil, err
		}
	}
	req := &baremetal.InstallServerRequest{
		ServerID: a.s.id, OsID: system.ID, SSHKeyIDs: []string{access, marker},
		Hostname: cmp.Or(a.s.machine.GetSpec().GetHostname(), a.s.machine.GetMachineId()),
	}
	if system.User != nil && system.User.Editable {
		req.User = new(own.GetUsername())
	}
	return req, job.Record(a.ctx, markerKey, marker)
}

// findOS takes the system that the config gives for an image, or else the one whose name and version it
// spells, as "ubuntu-22.04" does "Ubuntu", "22.04 LTS (Jammy Jellyfish)".
func (a api) findOS(found *baremetal.Server, image string) (*baremetal.OS, error) {
	offered, err := a.metal.ListOS(&baremetal.ListOSRequest{OfferID: &found.OfferID}, a.option, scw.WithAllPages())
	if err != nil {
		return nil, err
	}
	var names []string
	var matches []*baremetal.OS
	for _, system := range offered.Os {
		version, _, _ := strings.Cut(system.Version, " ")
		name := strings.ToLower(strings.ReplaceAll(system.Name, " ", "-") + "-" + version)
		if names = append(names, name); system.Enabled && slices.Contains([]string{system.ID, name}, cmp.Or(a.s.config.Images[image], image)) {
			matches = append(matches, system)
		}
	}
	if len(matches) != 1 {
		return nil, providers.Permanent(fmt.Errorf("%d systems match the image %s; name one in the provider's images. The server can have %s",
			len(matches), image, strings.Join(names, ", ")))
	}
	return matches[0], nil
}

// ensureKey returns the id of a public key in a project, where it adds the key if need be.
func (a api) ensureKey(projectID, name, publicKey string) (string, error) {
	known, err := a.iam.ListSSHKeys(&iam.ListSSHKeysRequest{ProjectID: &projectID}, a.option, scw.WithAllPages())
	if err != nil {
		return "", err
	}
	for _, key := range known.SSHKeys {
		if strings.HasPrefix(key.PublicKey, publicKey) {
			return key.ID, nil
		}
	}
	key, err := a.iam.CreateSSHKey(&iam.CreateSSHKeyRequest{Name: name, PublicKey: publicKey, ProjectID: projectID}, a.option)
	if err != nil {
		return "", err
	}
	return key.ID, nil
}
