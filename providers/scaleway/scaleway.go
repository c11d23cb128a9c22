// Package scaleway is the provider for Scaleway's Elastic Metal servers. Scaleway powers and images
// them, and SSH does the rest.
package scaleway

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/scaleway/scaleway-sdk-go/api/baremetal/v1"
	"github.com/scaleway/scaleway-sdk-go/scw"
	"github.com/scaleway/scaleway-sdk-go/validation"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/inband"
	"github.com/metalrun/metalrun/providers/ssh"
)

// Config is the provider's part of the config file.
type Config struct {
	// Credential holds the access key as its username, and the secret key as its password.
	Credential string `yaml:"credential"`
	// Zone is for machines whose provider_id names none.
	Zone scw.Zone `yaml:"zone"`
	// APIURL is Scaleway's own if it is empty.
	APIURL string `yaml:"api_url"`
	// Images holds the ids of Scaleway's systems by the names that steps use.
	Images map[string]string `yaml:"images"`
	// PollInterval is the time between looks at a server that is changing. It defaults to 10 seconds.
	PollInterval time.Duration `yaml:"poll_interval"`
	SSH          ssh.Config    `yaml:"ssh"`
}

// Provider is the scaleway provider.
type Provider struct {
	config Config
	client *http.Client
}

// New returns a scaleway provider.
func New(config Config) *Provider {
	config.PollInterval = cmp.Or(config.PollInterval, 10*time.Second)
	return &Provider{config: config, client: &http.Client{Transport: newPatient(), Timeout: 5 * time.Minute}}
}

// server is one machine.
type server struct {
	*Provider
	machine *v1.Machine
	site    providers.Site
	zone    scw.Zone
	id      string
	os      *ssh.Host
}

// Open offers all but Erase and Console, for a machine whose provider_id is ID or ZONE/ID.
func (p *Provider) Open(machine *v1.Machine, site providers.Site) (can providers.Capabilities, err error) {
	zone, id := path.Split(machine.GetSpec().GetProviderId())
	s := &server{Provider: p, machine: machine, site: site, id: id}
	s.zone = cmp.Or(scw.Zone(strings.TrimSuffix(zone, "/")), p.config.Zone)
	if !validation.IsUUID(s.id) || !validation.IsZone(s.zone.String()) {
		return can, errors.New("spec.provider_id must be the server's id, " +
			"with its zone before it as in fr-par-2/ID unless the provider has one")
	}
	can = providers.Capabilities{Power: s, Netboot: s, Imaging: s, Inspect: s, Probe: s, PowerCredentials: []string{p.config.Credential}}
	s.os = inband.Offer(&can, p.config.SSH, machine, site)
	if s.os != nil {
		s.os.Users = s
	}
	return can, nil
}

// BootFromNetwork does nothing, because Scaleway netboots a server itself to install it.
func (*server) BootFromNetwork(context.Context, providers.Job, providers.NetbootMode) error {
	return nil
}

// BootFromDisk does nothing, because PowerOn always asks for that.
func (*server) BootFromDisk(context.Context) error { return nil }

// Inspect lists the hardware of the server's offer, which is all that Scaleway tells.
func (s *server) Inspect(ctx context.Context) (hardware *v1.Hardware, err error) {
	err = s.with(ctx, func(api api) error {
		found, err := api.server()
		if err != nil {
			return err
		}
		offer, err := api.metal.GetOffer(&baremetal.GetOfferRequest{OfferID: found.OfferID}, api.option)
		if err != nil {
			return err
		}
		hardware = &v1.Hardware{Manufacturer: "Scaleway", Model: offer.Name}
		for _, cpu := range offer.CPUs {
			hardware.Cpus = append(hardware.Cpus, &v1.Cpu{Model: cpu.Name, Cores: int32(cpu.CoreCount), Threads: int32(cpu.ThreadCount)})
		}
		for _, memory := range offer.Memories {
			hardware.MemoryBytes += uint64(memory.Capacity)
		}
		for i, disk := range offer.Disks {
			hardware.Disks = append(hardware.Disks, &v1.Disk{
				Name:       fmt.Sprint("disk", i),
				Model:      disk.Type,
				SizeBytes:  uint64(disk.Capacity),
				Rotational: strings.EqualFold(disk.Type, "HDD"),
			})
		}
		return nil
	})
	return hardware, err
}

func (s *server) InspectInBand(ctx context.Context, _ providers.Job, _ providers.NetbootMode) (*v1.Hardware, error) {
	return s.Inspect(ctx)
}

// sshProbeTimeout keeps a server that is off from holding up its probe.
const sshProbeTimeout = 20 * time.Second

func (s *server) Probe(ctx context.Context) []*v1.Condition { return s.Observe(ctx).Conditions }

// Observe takes Scaleway's API for the machine's BMC.
func (s *server) Observe(ctx context.Context) providers.Observation {
	found, err := s.read(ctx)
	reachable := providers.Reachability(providers.BMCReachable, "ScalewayOK", "Scaleway's API", err)
	seen := providers.Observation{Conditions: []*v1.Condition{reachable}}
	if err == nil {
		seen.Conditions = append(seen.Conditions, healthOf(found))
		seen.Power = powerOf(found)
	}
	if s.os != nil {
		briefly, cancel := context.WithTimeout(ctx, sshProbeTimeout)
		defer cancel()
		err := s.os.Ping(briefly)
		answers := providers.Reachability(providers.Reachable, "SSHOK", s.machine.GetSpec().GetSshEndpoint(), err)
		seen.Conditions = append(seen.Conditions, answers)
	}
	return seen
}

func healthOf(found *baremetal.Server) *v1.Condition {
	if !faulty(found) {
		return &v1.Condition{Type: providers.Degraded, Reason: "HealthOK"}
	}
	message := "Scaleway gives its status as " + found.Status.String()
	return &v1.Condition{Type: providers.Degraded, Status: true, Reason: "HealthCritical", Message: message}
}

func faulty(found *baremetal.Server) bool {
	return found.Status == baremetal.ServerStatusError || found.Status == baremetal.ServerStatusLocked
}

func faultOf(found *baremetal.Server) error {
	return providers.Permanent(fmt.Errorf("its status is %s; ask Scaleway's support", found.Status))
}
