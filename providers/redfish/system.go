package redfish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
)

type link struct {
	Path string `json:"@odata.id"`
}

// system is the part of a ComputerSystem that steps depend on. gofish's type hides its links.
type system struct {
	Type         string `json:"@odata.type"`
	Manufacturer string
	PowerState   string
	BootProgress struct{ LastState string }
	Oem          struct {
		Hpe    struct{ PostState string }
		Lenovo struct{ SystemStatus string }
	}
	SerialNumber, SKU string
	UUID              string
	Status            struct{ Health, HealthRollup string }
	Boot              struct {
		override
		Targets []string `json:"BootSourceOverrideTarget@Redfish.AllowableValues"`
	}
	VirtualMedia, EthernetInterfaces link
	Links                            struct{ ManagedBy []link }
	SerialConsole                    struct{ SSH, IPMI consoleService }
	Settings                         struct{ SettingsObject link } `json:"@Redfish.Settings"`
	Actions                          struct {
		Reset struct {
			Target     string   `json:"target"`
			Types      []string `json:"ResetType@Redfish.AllowableValues"`
			ActionInfo string   `json:"@Redfish.ActionInfo"`
		} `json:"#ComputerSystem.Reset"`
	}
}

// system reads the machine's system. It refuses one with another serial number, so that a wrong
// bmc_endpoint cannot cut the power of some other server.
func (s session) system() (system, error) {
	sys, err := s.ownSystem()
	if err != nil {
		return system{}, err
	}
	if sys.Type != "" && !strings.HasPrefix(sys.Type, "#ComputerSystem.") {
		return system{}, providers.Permanent(fmt.Errorf("%s is a %s, and not a system; "+
			"correct or leave out the path in spec.bmc_endpoint", s.systemPath, sys.Type))
	}
	// Dell's service tag is in SKU, and some systems report no serial number at all.
	want := s.Machine.GetSpec().GetSerial()
	serial := strings.TrimSpace(sys.SerialNumber)
	matches := strings.EqualFold(want, serial) || strings.EqualFold(want, strings.TrimSpace(sys.SKU))
	if want == "" || serial == "" || matches {
		return sys, nil
	}
	err = fmt.Errorf("it manages the serial number %s, and not %s; check spec.bmc_endpoint and spec.serial", serial, want)
	if RealSerial(serial) == "" {
		return system{}, err // a BMC that is starting may give a placeholder
	}
	return system{}, providers.Permanent(err)
}

// ownSystem is the one that the endpoint names, or else the only one that can be reset.
func (s session) ownSystem() (system, error) {
	if s.systemPath == "" {
		s.systemPath = s.Endpoint.Path
	}
	if s.systemPath != "" {
		sys, _, err := get[system](s, s.systemPath)
		return sys, err
	}
	hosts, err := s.hostSystems()
	if err != nil {
		return system{}, err
	}
	var paths []string
	for _, host := range hosts {
		paths = append(paths, host.path)
	}
	switch len(hosts) {
	case 0:
		return system{}, errors.New("it lists no system that can be powered") // as one that is starting may
	case 1:
		s.systemPath = hosts[0].path
		return hosts[0].system, nil
	}
	return system{}, providers.Permanent(fmt.Errorf("it has %d systems that can be powered %v; "+
		"put the path of one in spec.bmc_endpoint", len(hosts), paths))
}

// hostSystem is a system that can be reset. A GPU server also lists its baseboard, which cannot.
type hostSystem struct {
	system
	path string
}

func (s session) hostSystems() ([]hostSystem, error) {
	root, _, err := get[struct{ Systems link }](s, "/redfish/v1/")
	if err != nil {
		return nil, err
	}
	paths, err := s.members(root.Systems.Path)
	if err != nil {
		return nil, err
	}
	var hosts []hostSystem
	for _, path := range paths {
		sys, _, err := get[system](s, path)
		if err != nil {
			return nil, err // a choice from part of the list could be wrong
		}
		if sys.Actions.Reset.Target != "" {
			hosts = append(hosts, hostSystem{sys, path})
		}
	}
	return hosts, nil
}

func (b *BMC) read(ctx context.Context, holdOff time.Duration) (sys system, err error) {
	err = b.do(ctx, holdOff, func(s session) error {
		sys, err = s.system()
		return err
	})
	return sys, err
}

// Health returns "OK", "Warning" or "Critical", or "" if the BMC does not say.
func (b *BMC) Health(ctx context.Context) (string, error) {
	vitals, err := b.Vitals(ctx)
	return vitals.Health, err
}

// Vitals returns the health and the power state.
func (b *BMC) Vitals(ctx context.Context) (providers.Vitals, error) {
	sys, err := b.read(ctx, gate.ProbeHoldOff)
	return providers.Vitals{Health: cmp.Or(sys.Status.HealthRollup, sys.Status.Health), Power: sys.powerState()}, err
}

// manager is the part of a system's BMC that has its media and its console, on older firmware.
type manager struct {
	VirtualMedia  link
	SerialConsole struct {
		ServiceEnabled        bool
		ConnectTypesSupported []string
	}
}

func (s session) manager(sys system) (manager, error) {
	if len(sys.Links.ManagedBy) == 0 {
		return manager{}, nil
	}
	m, _, err := get[manager](s, sys.Links.ManagedBy[0].Path)
	return m, err
}
