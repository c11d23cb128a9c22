package installer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/genproto/googleapis/api/httpbody"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/installer/seed"
	"github.com/metalrun/metalrun/internal/network/netplan"
)

// makeSeed gathers all that the new OS's cloud-init will read, so that its first boot needs nothing of metalrun.
func (s *session) makeSeed(ctx context.Context, task *v1.Task, sector int64) (*seed.Seed, error) {
	var served seed.Files
	files := map[string]*string{
		"meta-data":   &served.MetaData,
		"user-data":   &served.UserData,
		"vendor-data": &served.VendorData,
	}
	for name, into := range files {
		text, err := s.fetchCloudInit(ctx, task, name)
		if err != nil {
			return nil, fmt.Errorf("fetch %s from the edge: %w", name, err)
		}
		*into = text
	}
	cidata, err := seed.New(served, task.GetWriteImage(), s.BootMAC.String(), sector)
	if err != nil {
		return nil, fmt.Errorf("make the cloud-init seed: %w", err)
	}
	for _, warning := range cidata.Warnings {
		s.logf("warning: %s", warning)
	}
	return cidata, nil
}

func (s *session) fetchCloudInit(ctx context.Context, task *v1.Task, name string) (string, error) {
	req := &v1.GetCloudInitRequest{
		MachineId:  task.GetMachineId(),
		File:       name,
		InstanceId: task.GetWriteImage().GetInstanceId(),
	}
	var file *httpbody.HttpBody
	// refused is an answer that asking again would not change.
	var refused error
	err := s.callUntilAnswered(ctx, func(ctx context.Context) (err error) {
		file, err = s.boot.GetCloudInit(ctx, req)
		switch status.Code(err) {
		case codes.Internal, codes.NotFound:
			refused = errors.New(status.Convert(err).Message())
		case codes.Unimplemented:
			refused = fault.Permanent(errors.New("the edge is older than its installer files; upgrade it"))
		default:
			return err
		}
		return nil
	})
	if err != nil {
		return "", err
	}
	if refused != nil {
		return "", refused
	}
	return string(file.GetData()), nil
}

// checkPorts looks for the ports of spec.network. cloud-init gives up the whole boot for one that it must
// name and cannot find.
func (s *session) checkPorts(spec *v1.Network, found *v1.Hardware) error {
	network, err := netplan.Load(spec)
	if err != nil {
		return fmt.Errorf("spec.network: %w", err)
	}
	var present []string
	for _, nic := range found.GetNics() {
		present = append(present, nic.GetMacAddress())
	}
	undriven := s.Machine.UndrivenNICs()
	for _, port := range network.Links {
		// The installer has no drivers for InfiniBand.
		if port.MatchMAC == "" || port.InfiniBand() || slices.Contains(present, port.MatchMAC) {
			continue
		}
		problem := fmt.Sprintf("spec.network gives %s the MAC %s, and this machine's ports are %s",
			port.Name, port.MatchMAC, strings.Join(present, ", "))
		switch {
		case len(undriven) > 0:
			s.logf("warning: %s; it may be on one that the installer cannot drive: %s", problem, strings.Join(undriven, ", "))
		case port.SetName == "":
			s.logf("warning: %s", problem)
		default:
			return fault.Permanent(errors.New(problem))
		}
	}
	return nil
}
