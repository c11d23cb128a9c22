package executor

import (
	"context"
	"fmt"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/providers"
)

// bootStage is something that a machine asks of an edge on its way to the installer.
type bootStage struct {
	// resource is as in a sighting.
	resource string
	// news is for the run's log, and stall for a machine that gets no further. Both take the sighting's outcome.
	news, stall string
}

// bootStages is in the order of a boot.
var bootStages = []bootStage{
	{
		resource: "dhcp",
		news:     "DHCP: %s",
		stall: "it asked for DHCP (%s) and never fetched its boot script; " +
			"check the iPXE loaders and TFTP, and that Secure Boot is off",
	},
	{
		resource: "loader",
		news:     "loader: %s",
		stall: "it got its loader (%s) and never fetched its boot script; " +
			"check that Secure Boot is off, and that it can reach the edge's HTTP port",
	},
	{
		resource: "bootscript",
		news:     "boot script: %s",
		stall: "it fetched bootscript (%s), but the installer never called; " +
			"check its console, and that it can reach the edge",
	},
	{
		resource: "media",
		news:     "virtual media: %s",
		stall: "its BMC fetched the ISO (%s), but the installer never called; " +
			"check its console, and that it can reach the edge",
	},
	{
		resource: "kernel",
		news:     "kernel: %s",
		stall: "it fetched the kernel (%s), but the installer never called; " +
			"check its console, which names a NIC that lacks a driver or firmware",
	},
}

// bootProgress is the furthest that a machine has got. Its zero value is nowhere.
type bootProgress struct {
	// stages counts those of bootStages up to the one that was seen.
	stages int
	seen   *v1.Sighting
}

// followBoot logs each new stage that the edges have seen the machine reach.
func (j *job) followBoot(ctx context.Context, attempt *store.Attempt, progress *bootProgress) {
	sightings, _ := j.Site.Store.Sightings(ctx, j.work.Machine.GetMachineId(), attempt.OfferedAt) // the next round asks again
	for _, seen := range sightings {
		index := slices.IndexFunc(bootStages, func(stage bootStage) bool { return stage.resource == seen.GetResource() })
		if index >= progress.stages {
			*progress = bootProgress{stages: index + 1, seen: seen}
			j.Logf(bootStages[index].news, seen.GetOutcome())
		}
	}
}

// neverNetbooted says how far the machine came, which tells an operator where to look.
func (j *job) neverNetbooted(progress bootProgress, cause error) error {
	machine := j.work.Machine
	var advice string
	switch {
	case progress.stages > 0:
		advice = fmt.Sprintf(bootStages[progress.stages-1].stall, progress.seen.GetOutcome())
	case j.usesMedia():
		advice = "its BMC never fetched the ISO; check the provider's media_url, and that the BMC can reach it"
	default:
		advice = fmt.Sprintf("no boot edge heard from it; check that its boot NIC is one of %s, that it has a link, that DHCP reaches it, "+
			"and that its firmware may boot from the network", strings.Join(machine.GetSpec().GetMacAddresses(), ", "))
	}
	return fmt.Errorf("machine %s did not netboot into the installer (%w): %s", machine.GetMachineId(), cause, advice)
}

func (j *job) usesMedia() bool {
	step, _ := j.step(j.work)
	return step.NetbootMode() == providers.MediaBoot
}
