package scaleway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/scaleway/scaleway-sdk-go/api/baremetal/v1"
	iam "github.com/scaleway/scaleway-sdk-go/api/iam/v1alpha1"
	"github.com/scaleway/scaleway-sdk-go/scw"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// CheckInstall makes the checks that Install begins with, and changes nothing. An error that is not Permanent may pass.
func (s *server) CheckInstall(ctx context.Context, req providers.Installation) error {
	return s.with(ctx, func(api api) error {
		found, err := api.server()
		if err != nil {
			return err
		}
		_, err = api.check(found, req.ImageID)
		return err
	})
}

// orderParts is what an order is made from.
type orderParts struct {
	hostname string
	system   *baremetal.OS
	own      *v1.Credential
	// keys holds all of the project's, and ownKey is nil unless metalrun's is among them.
	keys   []*iam.SSHKey
	ownKey *iam.SSHKey
}

// check refuses an installation that would fail, or would leave a server that metalrun cannot log in to.
func (a api) check(found *baremetal.Server, image string) (*orderParts, error) {
	if faulty(found) {
		return nil, faultOf(found)
	}
	if found.BootType == baremetal.ServerBootTypeRescue {
		return nil, providers.Permanent(errors.New("it is in rescue mode, which can block an installation; reboot it in normal mode first"))
	}
	hostname := cmp.Or(a.s.machine.GetSpec().GetHostname(), a.s.machine.GetMachineId())
	if err := checkHostname(hostname); err != nil {
		return nil, err
	}
	system, err := a.findOS(found, image)
	if err != nil {
		return nil, err
	}
	own, err := a.s.site.Credential(a.ctx, providers.OwnCredential)
	if err != nil {
		return nil, err
	}
	known, err := a.iam.ListSSHKeys(&iam.ListSSHKeysRequest{ProjectID: &found.ProjectID}, a.option, scw.WithAllPages())
	if err != nil {
		return nil, err
	}
	ownKey, err := findKey(known.SSHKeys, own.GetPublicKey())
	if err != nil {
		return nil, err
	}
	return &orderParts{hostname: hostname, system: system, own: own, keys: known.SSHKeys, ownKey: ownKey}, nil
}

// checkHostname refuses only what can be no host's name. Scaleway publishes no rule of its own.
func checkHostname(hostname string) error {
	for label := range strings.SplitSeq(hostname, ".") {
		if label == "" || len(label) > 63 {
			return providers.Permanent(fmt.Errorf("each part of the host name %s must have 1 to 63 characters; set spec.hostname", hostname))
		}
	}
	return nil
}

// findOS takes the system that the config gives for an image, or else the one that it names.
func (a api) findOS(found *baremetal.Server, image string) (*baremetal.OS, error) {
	offer, err := a.metal.GetOffer(&baremetal.GetOfferRequest{OfferID: found.OfferID}, a.option)
	if err != nil {
		return nil, err
	}
	offered, err := a.metal.ListOS(&baremetal.ListOSRequest{OfferID: &found.OfferID}, a.option, scw.WithAllPages())
	if err != nil {
		return nil, err
	}

	wanted := cmp.Or(a.s.config.Images[image], image)
	problem := "no system matches it"
	var usable []string
	var matches []*baremetal.OS
	for _, system := range offered.Os {
		isWanted := wanted == system.ID || wanted == nameOf(system)
		if why := obstacle(system, offer); why != "" {
			if isWanted {
				problem = why
			}
			continue
		}
		usable = append(usable, nameOf(system))
		if isWanted {
			matches = append(matches, system)
		}
	}
	if len(matches) == 1 {
		return matches[0], nil
	}
	if len(matches) > 1 {
		problem = fmt.Sprintf("%d systems match it, so give the id of one in the provider's images", len(matches))
	}
	return nil, providers.Permanent(fmt.Errorf("cannot install the image %s: %s. The server can have %s",
		image, problem, strings.Join(usable, ", ")))
}

// nameOf spells "Ubuntu", "22.04 LTS (Jammy Jellyfish)" as "ubuntu-22.04".
func nameOf(system *baremetal.OS) string {
	version, _, _ := strings.Cut(system.Version, " ")
	return strings.ToLower(strings.ReplaceAll(system.Name, " ", "-") + "-" + version)
}

// obstacle says why metalrun cannot install a system and then log in to it, or returns "".
func obstacle(system *baremetal.OS, offer *baremetal.Offer) string {
	switch {
	case required(system.Password), required(system.ServicePassword):
		return "it needs a password, and metalrun gives only an SSH key"
	case system.SSH == nil, !system.SSH.Required && !system.SSH.Editable:
		return "it takes no SSH key, so metalrun could not log in"
	case !system.Enabled, !system.Allowed:
		return "this account may not install it"
	case slices.Contains(offer.IncompatibleOsIDs, system.ID):
		return "it does not run on " + offer.Name
	}
	return ""
}

func required(field *baremetal.OSOSField) bool { return field != nil && field.Required }

// findKey returns a project's entry for a public key, or nil. A key that someone has disabled is not added again.
func findKey(keys []*iam.SSHKey, publicKey string) (*iam.SSHKey, error) {
	var disabled *iam.SSHKey
	for _, key := range keys {
		if withoutComment(key.PublicKey) != withoutComment(publicKey) {
			continue
		}
		if !key.Disabled {
			return key, nil
		}
		disabled = key
	}
	if disabled != nil {
		return nil, providers.Permanent(fmt.Errorf("metalrun's SSH key %s is disabled in the server's project; enable it there", disabled.ID))
	}
	return nil, nil
}

// withoutComment returns a public key as Scaleway gives it back.
func withoutComment(publicKey string) string {
	words := strings.Fields(publicKey)
	return strings.Join(words[:min(len(words), 2)], " ")
}
