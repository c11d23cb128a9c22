// Package datacenter is the provider for machines in racks that you control. It composes a BMC driver,
// metalrun's installer and SSH.
package datacenter

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/bmclib"
	"github.com/metalrun/metalrun/providers/gate"
	"github.com/metalrun/metalrun/providers/inband"
	"github.com/metalrun/metalrun/providers/ipmi"
	"github.com/metalrun/metalrun/providers/redfish"
	"github.com/metalrun/metalrun/providers/ssh"
)

// Config is the provider's part of the config file.
type Config struct {
	// NetbootTimeout is how long after power-on the installer may take to call. It defaults to 15 minutes.
	NetbootTimeout time.Duration `yaml:"netboot_timeout"`
	// KexecTimeout is how long a machine may be silent after each kexec of a fast repave, before the BMC takes over. The
	// first includes the stop of its services. It defaults to 5 minutes.
	KexecTimeout time.Duration `yaml:"kexec_timeout"`
	// MediaURL is where BMCs reach a boot edge, such as http://edge:7402. Virtual media needs it.
	MediaURL string     `yaml:"media_url"`
	SSH      ssh.Config `yaml:"ssh"`
}

// Provider is the datacenter provider.
type Provider struct {
	config    Config
	gates     gate.Set
	launchers launchers
}

// New returns a datacenter provider.
func New(config Config) *Provider {
	config.NetbootTimeout = cmp.Or(config.NetbootTimeout, 15*time.Minute)
	config.KexecTimeout = cmp.Or(config.KexecTimeout, 5*time.Minute)
	return &Provider{config: config}
}

// driver is what each of the BMC drivers does.
type driver interface {
	providers.BMC
	providers.VitalsReader
}

// machine is one machine with its drivers, either of which may be nil.
type machine struct {
	*v1.Machine
	config Config
	site   providers.Site
	bmc    driver
	// protocol names the BMC's driver.
	protocol string
	os       *ssh.Host
	// mountedFor is the job whose ISO this process has mounted, so that each try at the override need not.
	mountedFor string
	launchers  *launchers
}

// Open offers what the machine's endpoints allow.
func (p *Provider) Open(spec *v1.Machine, site providers.Site) (can providers.Capabilities, err error) {
	m := &machine{Machine: spec, config: p.config, site: site, launchers: &p.launchers}
	can.Probe = m
	m.os = inband.Offer(&can, p.config.SSH, spec, site)
	hasMACs := len(m.GetSpec().GetMacAddresses()) > 0
	hasBMC := m.GetSpec().GetBmcEndpoint() != ""
	if hasMACs && (hasBMC || m.os != nil) {
		can.FastImaging = m
		can.UsesProfiles = true
	}
	if !hasBMC {
		return can, nil
	}
	endpoint, err := providers.ParseBMCEndpoint(m.GetSpec().GetBmcEndpoint())
	if err != nil {
		return can, err
	}
	switch endpoint.Scheme {
	case "redfish", "redfish+http":
		driver := &redfish.BMC{Machine: spec, Endpoint: endpoint, Site: site, Gates: &p.gates}
		m.protocol = "Redfish"
		m.bmc = driver
		can.Console = redfishConsole{driver, p.config.SSH}
	case "ipmi":
		driver := &ipmi.BMC{Machine: spec, Endpoint: endpoint, Site: site, Gates: &p.gates}
		m.protocol = "IPMI"
		m.bmc = driver
		can.Console = driver
	case "ipmitool":
		m.protocol = "IPMI"
		m.bmc = &bmclib.BMC{Machine: spec, Endpoint: endpoint, Site: site, Gates: &p.gates}
		can.Console = &ipmi.BMC{Machine: spec, Endpoint: endpoint, Site: site, Gates: &p.gates}
	case "amt", "amt+https":
		m.protocol = "AMT"
		m.bmc = &bmclib.BMC{Machine: spec, Endpoint: endpoint, Site: site, Gates: &p.gates}
	}
	can.Power = m.bmc
	can.Inspect = m
	can.DefaultNetbootMode = endpoint.Netboot
	can.InspectsOnlyInBand = m.protocol != "Redfish"
	can.PowerCredentials = []string{m.GetSpec().GetBmcCredentialRef()}
	if hasMACs {
		can.Netboot = m
		can.Imaging = m
		can.Erase = m
		can.CheckNetbootMode = m.checkNetbootMode
	}
	return can, nil
}

func (m *machine) Inspect(ctx context.Context) (*v1.Hardware, error) { return m.bmc.Inspect(ctx) }

func (m *machine) BootFromDisk(ctx context.Context) error {
	return m.bmc.BootOnce(ctx, providers.BootDisk)
}

func (m *machine) BootFromNetwork(ctx context.Context, job providers.Job, mode providers.NetbootMode) error {
	if err := job.AwaitEdges(ctx); err != nil {
		return err
	}
	switch mode {
	case providers.HTTPBoot:
		return m.bmc.BootOnce(ctx, providers.BootHTTP)
	case providers.MediaBoot:
		if err := m.checkNetbootMode(mode); err != nil {
			return providers.Permanent(err)
		}
		if err := m.mount(ctx, job); err != nil {
			return err
		}
		return m.bmc.BootOnce(ctx, providers.BootCD)
	}
	return m.bmc.BootOnce(ctx, providers.BootPXE)
}

func (m *machine) mount(ctx context.Context, job providers.Job) error {
	if m.mountedFor == job.ID() {
		return nil
	}
	drive, _ := m.bmc.(providers.VirtualMedia)
	if err := drive.InsertMedia(ctx, m.mediaURL()); err != nil {
		return err
	}
	m.mountedFor = job.ID()
	return nil
}

func (m *machine) checkNetbootMode(mode providers.NetbootMode) error {
	if mode != providers.MediaBoot {
		return nil
	}
	if _, hasDrive := m.bmc.(providers.VirtualMedia); !hasDrive {
		return errors.New("virtual media needs a Redfish BMC")
	}
	if m.config.MediaURL == "" {
		return fmt.Errorf("virtual media needs a media_url, and %w", providers.ErrNotConfigured)
	}
	return nil
}

func (m *machine) mediaURL() string {
	return strings.TrimSuffix(m.config.MediaURL, "/") + "/media/" + m.GetMachineId() + ".iso"
}
