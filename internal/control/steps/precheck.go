package steps

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
)

// patience is how long a check before a run tries again after an error that may pass.
const patience = 10 * time.Second

// Precheck tries what the rest of the run will need, if this is the step before which that is due. It changes nothing.
func (s Step) Precheck(ctx context.Context, job Job) error {
	outcome, due := s.ChecksAreDue()
	if !due {
		return nil
	}
	checks := []struct {
		check    func(context.Context, Job) error
		patience time.Duration
	}{
		{s.checkBMC, s.Waits.BMC},
		{s.checkInstalls, s.Waits.BMC},
		{s.checkEdges, patience},
		{s.checkOS, patience},
		{s.checkFast, patience},
		{s.checkClusters, patience},
	}
	for _, c := range checks {
		if err := patiently(ctx, job, c.patience, c.check); err != nil {
			return providers.Permanent(fmt.Errorf("%w; %s", err, outcome))
		}
	}
	return nil
}

// ChecksAreDue reports whether this is the run's first step that does more than run a command or look. Commands come
// first because they may mend what is checked. The outcome is what a failed check is to say of the machine.
func (s Step) ChecksAreDue() (outcome string, due bool) {
	if s.isPreliminary() {
		return "", false
	}
	outcome = "nothing was changed"
	for _, earlier := range s.earlier() {
		if !earlier.ranInThisRun() {
			continue
		}
		if !earlier.isPreliminary() {
			return "", false
		}
		if earlier.Spec().GetSsh() != nil {
			outcome = "nothing was changed, other than by the commands before this step"
		}
	}
	return outcome, true
}

func (s Step) isPreliminary() bool {
	return s.Spec().GetSsh() != nil || (s.Spec().GetInspect() != nil && !s.Uses().Restarts)
}

// ranInThisRun is false for a step that a resumed run has skipped.
func (s Step) ranInThisRun() bool { return s.Run.GetSteps()[s.Index].GetStartedAt() != nil }

// patiently repeats a check, for a time, while it fails in a way that may pass.
func patiently(ctx context.Context, job Job, limit time.Duration, check func(context.Context, Job) error) error {
	began := time.Now()
	for pause := 250 * time.Millisecond; ; pause = min(2*pause, 2*time.Second) {
		err := check(ctx, job)
		if err == nil || providers.IsPermanent(err) || time.Since(began) > limit {
			return err
		}
		if pause == time.Second {
			job.Logf("checking again before anything is changed: %v", err)
		}
		if cause := loop.Pause(ctx, pause, nil); cause != nil {
			return err
		}
	}
}

// will reports whether any step from this one on does something.
func (s Step) will(does func(Uses) bool) bool {
	return slices.ContainsFunc(s.Rest(), func(step Step) bool { return does(step.Uses()) })
}

// checkBMC logs in, which also verifies the BMC's pin and the serial number that it reports.
func (s Step) checkBMC(ctx context.Context, job Job) error {
	if s.Can.Power == nil || !s.will(func(u Uses) bool { return u.BMC }) {
		return nil
	}
	if !s.will(func(u Uses) bool { return u.BMC && !u.BMCIsOptional }) {
		// It may be dead, but it may not be another machine's.
		return s.checkPorts(ctx, job, patience)
	}
	if err := s.readPower(ctx, job); err != nil {
		return err
	}
	return s.checkPorts(ctx, job, time.Minute)
}

func (s Step) readPower(ctx context.Context, _ Job) error {
	_, err := s.Can.Power.IsOn(ctx)
	return err
}

// checkPorts refuses a BMC whose server is known to be another machine. Many BMCs list only some ports, or none.
func (s Step) checkPorts(ctx context.Context, job Job, limit time.Duration) error {
	lister, ok := s.Can.Power.(providers.PortLister)
	if !ok {
		return nil
	}
	listing, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	reported, _ := lister.Ports(listing)
	own := s.Machine.GetSpec().GetMacAddresses()
	isOwn := func(addr string) bool { return slices.Contains(own, addr) }
	if len(reported) == 0 || slices.ContainsFunc(reported, isOwn) {
		return nil
	}
	taken, err := job.MACOfAnother(ctx, reported)
	if err != nil {
		return err
	}
	if taken != "" {
		return providers.Permanent(fmt.Errorf("the BMC of machine %s manages a server with the MAC %s, "+
			"which is another machine's; check spec.bmc_endpoint", s.Machine.GetMachineId(), taken))
	}
	if len(own) > 0 {
		job.Logf("warning: the BMC reports none of the machine's MACs; spec.serial would make sure that it is the right one")
	}
	return nil
}

// checkInstalls is for a provider whose images are its own.
func (s Step) checkInstalls(ctx context.Context, _ Job) error {
	checker, ok := s.Can.Imaging.(providers.InstallChecker)
	if !ok {
		return nil
	}
	for _, step := range s.Rest() {
		image := step.Uses().Image
		if image == "" {
			continue
		}
		request := providers.Installation{ImageID: image, Mode: step.NetbootMode()}
		if err := checker.CheckInstall(ctx, request); err != nil {
			return err
		}
	}
	return nil
}

func (s Step) checkEdges(ctx context.Context, job Job) error {
	if !s.Can.UsesProfiles {
		return nil
	}
	for _, step := range s.Rest() {
		uses := step.Uses()
		if !uses.Netboot || uses.BMCIsOptional {
			continue
		}
		if err := step.CheckNetbootMode(); err != nil {
			return err
		}
		if err := job.CheckEdges(ctx, uses.Installer, step.NetbootMode()); err != nil {
			return err
		}
	}
	return nil
}

// checkOS logs in, if a later step needs the OS that runs now.
func (s Step) checkOS(ctx context.Context, _ Job) error {
	for _, step := range s.Rest() {
		uses := step.Uses()
		if (uses.Restarts && uses.BMC) || step.SkipsFirmware() {
			return nil
		}
		if uses.OS && step.Index > s.Index {
			_, err := s.Can.RemoteExec.BootID(ctx)
			return err
		}
		if uses.OS {
			return nil // this step finds out for itself
		}
	}
	return nil
}

// checkClusters asks each cluster that the run acts on, or whose node it may wipe, for the machine's node.
func (s Step) checkClusters(ctx context.Context, _ Job) error {
	reader, ok := s.Can.ClusterJoin.(providers.NodeReader)
	if !ok {
		return nil
	}
	// The cluster may be down until this machine is up.
	switchesOn := lifecycle.PowerAction(s.Spec()) == lifecycle.SwitchOn
	if switchesOn && !s.will(func(u Uses) bool { return u.Drains || u.Wipes }) {
		return nil
	}
	var used []string
	for _, step := range s.Rest() {
		used = append(used, step.Uses().Cluster)
	}
	wipes := s.will(func(u Uses) bool { return u.Wipes })
	clusters := slices.Concat(used, s.skippedDrains())
	if wipes && !s.Run.GetAllowControlPlane() {
		clusters = append(clusters, lifecycle.ClusterOf(s.Machine))
	}
	slices.Sort(clusters)

	for _, cluster := range slices.Compact(clusters) {
		if cluster == "" {
			continue
		}
		briefly, cancel := context.WithTimeout(ctx, 30*time.Second)
		node, err := reader.ReadNode(briefly, cluster)
		cancel()
		isUsed := slices.Contains(used, cluster)
		switch {
		case errors.Is(err, providers.ErrNoKubeconfig):
			continue
		case err != nil && isUsed:
			return err
		case errors.Is(err, providers.ErrNotFound):
			continue
		case err != nil:
			return fmt.Errorf("cannot tell what the machine's node is: %w; "+
				"a new run with no cluster step and allow_control_plane does not ask", err)
		case node != nil:
			if err := s.checkNode(cluster, node, wipes); err != nil {
				return providers.Permanent(err)
			}
		}
	}
	return nil
}

func (s Step) checkNode(cluster string, node *providers.Node, wipes bool) error {
	id := s.Machine.GetMachineId()
	drains := s.will(func(u Uses) bool { return u.Drains && u.Cluster == cluster })
	if node.ControlPlane && (drains || wipes) && !s.Run.GetAllowControlPlane() {
		return fmt.Errorf("machine %s is a control-plane node of cluster %s, and a join makes only workers; "+
			"to drain or wipe it all the same, set allow_control_plane (--allow-control-plane)", id, cluster)
	}
	drainSkipped := slices.Contains(s.skippedDrains(), cluster)
	restarts := s.will(func(u Uses) bool { return u.Restarts })
	if !node.Cordoned && !drains && drainSkipped && restarts {
		return fmt.Errorf("the node of machine %s in cluster %s is not cordoned, "+
			"and resuming would skip its drain; start a new run", id, cluster)
	}
	return nil
}

// skippedDrains returns the clusters in which a resumed run counts on the drain of an earlier run.
func (s Step) skippedDrains() []string {
	var clusters []string
	for _, earlier := range s.earlier() {
		if earlier.Spec().GetJoin() != nil || earlier.Spec().GetVerify() != nil {
			break // the plan itself has put the node back
		}
		uses := earlier.Uses()
		if uses.Drains && !earlier.ranInThisRun() {
			clusters = append(clusters, uses.Cluster)
		}
	}
	return clusters
}
