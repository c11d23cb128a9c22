package lifecycle

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
)

// The types of run.
const (
	Repave      = "REPAVE"
	RMA         = "RMA"
	Reboot      = "REBOOT"
	Upgrade     = "UPGRADE"
	NetReconfig = "NET_RECONFIG"
	PowerOn     = "POWER_ON"
	PowerOff    = "POWER_OFF"
	PowerCycle  = "POWER_CYCLE"
	Inspect     = "INSPECT"
)

// RunTypes lists the types of run.
var RunTypes = []string{Repave, RMA, Reboot, Upgrade, NetReconfig, PowerOn, PowerOff, PowerCycle, Inspect}

// ParseRunType reads a run type in any letter case.
func ParseRunType(text string) (string, error) {
	runType := strings.ReplaceAll(strings.ToUpper(text), "-", "_")
	if !slices.Contains(RunTypes, runType) {
		return "", fmt.Errorf("must be one of %s", strings.Join(RunTypes, ", "))
	}
	return runType, nil
}

// ValidatePlan checks what the proto's rules cannot.
func ValidatePlan(plan *v1.Plan) error {
	seen := map[string]int{}
	for i, step := range plan.GetSteps() {
		if first, ok := seen[step.GetName()]; ok {
			field := fmt.Sprintf("steps[%d].name", i)
			return fault.Invalid(field, "%q is also the name of step %d; names must be unique", step.GetName(), first)
		}
		seen[step.GetName()] = i
		erase := cmp.Or(step.GetErase(), step.GetRma().GetErase())
		for j, hints := range erase.GetDisks() {
			if proto.Size(hints) == 0 {
				return fault.Invalid(fmt.Sprintf("steps[%d].erase.disks[%d]", i, j), "must have at least one hint")
			}
		}
	}
	return nil
}

// DefaultPlanID is the id of the built-in plan for a run type. Plans never change, so a release that
// improves one must give it a new version.
func DefaultPlanID(runType string) string {
	return "default-" + strings.ReplaceAll(strings.ToLower(runType), "_", "-") + "-v1"
}

// ErasingRMAPlanID is the id of the built-in RMA plan that also erases every disk, in a mode of Erase.
func ErasingRMAPlanID(mode string) string { return DefaultPlanID("rma-erase-" + mode) }

// DefaultPlans returns the built-in plans.
func DefaultPlans() []*v1.Plan {
	var (
		drain   = &v1.Step{Name: "drain", Kind: &v1.Step_Drain{Drain: &v1.Drain{}}}
		netboot = &v1.Step{Name: "set-netboot", Kind: &v1.Step_Netboot{Netboot: &v1.SetNetboot{}}}
		repave  = &v1.Step{Name: "repave-os", Kind: &v1.Step_Repave{Repave: &v1.RepaveImage{}}}
		reboot  = &v1.Step{Name: "reboot", Kind: &v1.Step_Reboot{Reboot: &v1.Reboot{}}}
		restart = &v1.Step{Name: "reboot", Kind: &v1.Step_Reboot{Reboot: &v1.Reboot{Mode: "in-band"}}}
		join    = &v1.Step{Name: "join-cluster", Kind: &v1.Step_Join{Join: &v1.KubeadmJoin{}}}
		verify  = &v1.Step{Name: "verify", Kind: &v1.Step_Verify{Verify: &v1.VerifyInCluster{}}}
		network = &v1.Step{Name: "apply-network", Kind: &v1.Step_Net{Net: &v1.NetReconfig{}}}
		rma     = &v1.Step{Name: "rma", Kind: &v1.Step_Rma{Rma: &v1.RmaAction{}}}
		upgrade = &v1.Step{
			Name:           "upgrade-packages",
			TimeoutSeconds: proto.Int32(3600),
			Kind:           &v1.Step_Ssh{Ssh: &v1.SshCommand{Command: upgradeScript, Sudo: true}},
		}
	)
	plan := func(runType, name string, steps ...*v1.Step) *v1.Plan {
		return &v1.Plan{PlanId: DefaultPlanID(runType), DisplayName: name, Steps: steps}
	}
	erasing := func(mode string) *v1.Plan {
		step := &v1.Step{Name: "rma", Kind: &v1.Step_Rma{Rma: &v1.RmaAction{Erase: &v1.Erase{AllDisks: true, Mode: mode}}}}
		return &v1.Plan{
			PlanId:      ErasingRMAPlanID(mode),
			DisplayName: "Drain, leave the cluster, erase every disk, and power off",
			Steps:       []*v1.Step{drain, step},
		}
	}
	plans := []*v1.Plan{
		plan(Repave, "Drain, write the OS, and join the cluster", drain, netboot, repave, reboot, join, verify),
		plan(Reboot, "Drain and reboot", drain, reboot, verify),
		plan(Upgrade, "Drain, upgrade packages, and reboot", drain, upgrade, restart, verify),
		plan(NetReconfig, "Drain and apply the network", drain, network, verify),
		plan(RMA, "Drain, leave the cluster, and power off", drain, rma),
		erasing("metadata"),
		erasing("full"),
	}
	return append(plans, powerPlans(drain, verify)...)
}

const upgradeScript = `set -e
if command -v apt-get >/dev/null; then
  export DEBIAN_FRONTEND=noninteractive
  apt-get -o DPkg::Lock::Timeout=300 -o APT::Update::Error-Mode=any update
  apt-get -o DPkg::Lock::Timeout=300 -o Dpkg::Options::=--force-confold -y --with-new-pkgs upgrade
elif command -v dnf >/dev/null; then
  dnf -y upgrade
else
  echo "neither apt-get nor dnf is here; give UPGRADE a plan for this OS" >&2
  exit 1
fi
`
