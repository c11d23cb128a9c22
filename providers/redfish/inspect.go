package redfish

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/stmcginnis/gofish"
	gofishtypes "github.com/stmcginnis/gofish/redfish"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/network/mac"
	"github.com/metalrun/metalrun/providers/gate"
)

// Inspect lists what the BMC knows of the hardware. Parts that it cannot report are left out.
func (b *BMC) Inspect(ctx context.Context) (found *v1.Hardware, err error) {
	err = b.do(ctx, gate.StepHoldOff, func(s session) error {
		brief, err := s.system()
		if err != nil {
			return err
		}
		service, err := gofish.ConnectContext(ctx, gofish.ClientConfig{Endpoint: origin(b.Endpoint), HTTPClient: s.client})
		if err != nil {
			return err
		}
		sys, err := gofishtypes.GetComputerSystem(service, s.systemPath)
		if err != nil {
			return err
		}
		found = &v1.Hardware{
			Manufacturer: sys.Manufacturer,
			Model:        sys.Model,
			Serial:       strings.TrimSpace(sys.SerialNumber),
			MemoryBytes:  uint64(float64(sys.MemorySummary.TotalSystemMemoryGiB) * (1 << 30)),
			BootMode:     ourBootModes[brief.Boot.Mode],
		}
		found.Cpus = listCPUs(sys)
		found.Nics, _ = s.nics(brief)
		found.Disks = listDisks(sys)
		return context.Cause(ctx)
	})
	return found, err
}

func listCPUs(sys *gofishtypes.ComputerSystem) []*v1.Cpu {
	var cpus []*v1.Cpu
	processors, _ := sys.Processors()
	for _, p := range processors {
		if p.ProcessorType == gofishtypes.CPUProcessorType {
			cpus = append(cpus, &v1.Cpu{Model: p.Model, Cores: int32(p.TotalCores), Threads: int32(p.TotalThreads)})
		}
	}
	return cpus
}

func listDisks(sys *gofishtypes.ComputerSystem) []*v1.Disk {
	var disks []*v1.Disk
	controllers, _ := sys.Storage()
	for _, controller := range controllers {
		drives, _ := controller.Drives()
		for _, d := range drives {
			disks = append(disks, &v1.Disk{
				Name:        d.ID,
				Serial:      strings.TrimSpace(d.SerialNumber),
				Model:       d.Model,
				SizeBytes:   uint64(d.CapacityBytes),
				Rotational:  d.MediaType == gofishtypes.HDDMediaType,
				SectorBytes: int32(d.BlockSizeBytes),
			})
		}
	}
	slices.SortFunc(disks, func(a, b *v1.Disk) int { return strings.Compare(a.GetName(), b.GetName()) })
	return disks
}

// Ports returns the MACs of the system's ports.
func (b *BMC) Ports(ctx context.Context) (macs []string, err error) {
	err = b.do(ctx, gate.StepHoldOff, func(s session) error {
		sys, err := s.system()
		if err != nil {
			return err
		}
		nics, err := s.nics(sys)
		for _, nic := range nics {
			macs = append(macs, nic.GetMacAddress())
		}
		return err
	})
	return macs, err
}

type ethernetInterface struct {
	ID, MACAddress, PermanentMACAddress string
	SpeedMbps                           int32
	Links                               struct{ HostInterface *link }
}

// nics lists the ports that lead to a network. With an error, it returns those that it could read.
func (s session) nics(sys system) ([]*v1.Nic, error) {
	paths, err := s.members(sys.EthernetInterfaces.Path)
	if err != nil {
		return nil, err
	}
	var found []*v1.Nic
	var firstErr error
	for _, path := range paths {
		port, _, err := get[ethernetInterface](s, path)
		if firstErr == nil {
			firstErr = err
		}
		addr, err := mac.Parse(cmp.Or(port.PermanentMACAddress, port.MACAddress))
		if err != nil || addr == (mac.Addr{}) {
			continue
		}
		// The link to the BMC itself, and ports inside the chassis, have MACs that other machines have too.
		if port.Links.HostInterface != nil || addr[0] == 0xfa {
			continue
		}
		found = append(found, &v1.Nic{Name: port.ID, MacAddress: addr.String(), SpeedMbps: port.SpeedMbps})
	}
	slices.SortFunc(found, func(a, b *v1.Nic) int { return strings.Compare(a.GetName(), b.GetName()) })
	return found, firstErr
}
