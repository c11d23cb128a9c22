package cli

import (
	"context"

	"github.com/spf13/cobra"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

var profileView = view[*v1.BootProfile]{"PROFILE ROLE MACHINE KERNEL", func(p *v1.BootProfile) []string {
	return []string{p.GetProfileId(), p.GetRole(), p.GetMachineId(), p.GetKernelUri()}
}}

func (a *app) profileCommand() *cobra.Command {
	add := addFileCommand(a, profileView, &v1.BootProfile{}, a.putProfileAndWarn)
	add.Example = "  metalrun boot-profile add -f workers.yaml"
	return group("boot-profile", "Keep what machines netboot, and their cloud-init data",
		add,
		getCommand(a, "PROFILE", "Show a profile", a.getProfile),
		listCommand(a, profileView, "role=worker", a.listProfiles),
		a.deleteCommand("PROFILE", "delete it although it applies to a machine", a.deleteProfile),
	)
}

func (a *app) putProfileAndWarn(ctx context.Context, profile *v1.BootProfile) (*v1.BootProfile, error) {
	stored, err := a.putProfile(ctx, profile)
	if err != nil {
		return nil, err
	}
	warn(stored.GetWarnings()...)
	return stored, nil
}

func (a *app) deleteProfile(ctx context.Context, id string, force bool) error {
	_, err := a.api.Profiles.DeleteBootProfile(ctx, &v1.DeleteBootProfileRequest{ProfileId: id, Force: force})
	return err
}
