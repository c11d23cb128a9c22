package lifecycle

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
)

// NoteLabels records in a machine's status who has made its labels differ from what they were.
func NoteLabels(machine *v1.Machine, before map[string]string, byTenant bool) {
	for key, old := range before {
		if value, kept := machine.GetLabels()[key]; !kept || value != old {
			NoteLabel(machine, &v1.TenantLabel{Key: key, SiteValue: &old}, byTenant)
		}
	}
	for key := range machine.GetLabels() {
		if _, had := before[key]; !had {
			NoteLabel(machine, &v1.TenantLabel{Key: key}, byTenant)
		}
	}
}

// NoteLabel records one write of a label, given with the value that it had before.
func NoteLabel(machine *v1.Machine, written *v1.TenantLabel, byTenant bool) {
	status := machine.GetStatus()
	at, known := slices.BinarySearchFunc(status.GetTenantLabels(), written.GetKey(), func(label *v1.TenantLabel, key string) int {
		return strings.Compare(label.GetKey(), key)
	})
	if known {
		written = status.GetTenantLabels()[at]
		status.TenantLabels = slices.Delete(status.TenantLabels, at, at+1)
	}
	_, present := machine.GetLabels()[written.GetKey()]
	if byTenant && (present || written.SiteValue != nil) {
		status.TenantLabels = slices.Insert(status.TenantLabels, at, written)
	}
}

// NoteSpec keeps the site's own image and root disk in a machine's status, once its tenant changes either.
func NoteSpec(machine *v1.Machine, before *v1.MachineSpec, byTenant bool) {
	spec := machine.GetSpec()
	siteSpec := machine.GetStatus().GetSiteSpec()
	newImage := spec.GetImage() != before.GetImage()
	newDisk := !proto.Equal(spec.GetRootDisk(), before.GetRootDisk())
	if byTenant {
		if siteSpec == nil && (newImage || newDisk) {
			machine.Status.SiteSpec = &v1.MachineSpec{Image: before.GetImage(), RootDisk: before.GetRootDisk()}
		}
		return
	}
	if siteSpec == nil {
		return
	}
	if newImage {
		siteSpec.Image = spec.GetImage()
	}
	if newDisk {
		siteSpec.RootDisk = spec.GetRootDisk()
	}
}

// HandOver is one change of a machine's customer.
type HandOver struct {
	// Before is the machine as the old customer had it.
	Before *v1.Machine
	// OldClusters are those of its clusters that it may not take along.
	OldClusters []string
	Now         time.Time
}

// Apply takes from a machine all that the old customer wrote or caused. What the request itself has changed stands.
func (h HandOver) Apply(machine *v1.Machine) error {
	status := machine.GetStatus()
	if err := checkIdle(machine); err != nil {
		return err
	}
	if c := Condition(status, providers.NeedsIntervention); c != nil && !needsPerson(c) {
		c.Message = ""
	}
	if c := Condition(status, providers.IdentityConflict); c != nil {
		c.Message = "" // it may name the old customer's machines
	}
	status.HandOvers++
	status.LastRunId = ""
	status.Rma = nil
	status.KeptNode = nil
	h.leaveClusters(machine)
	if h.Before.GetSpec().GetCustomerId() == "" {
		return nil
	}

	h.resetLabels(machine)
	if siteSpec := status.GetSiteSpec(); siteSpec != nil {
		machine.Spec.Image = siteSpec.GetImage()
		machine.Spec.RootDisk = siteSpec.GetRootDisk()
		status.SiteSpec = nil
	}
	if status.GetOs() != nil {
		status.Os.SshHostKey = ""
	}
	if !status.GetErased() {
		SetCondition(status, &v1.Condition{
			Type:    providers.NotErased,
			Status:  true,
			Reason:  "HandedOver",
			Message: "its disks have not been erased since another customer had it; run a plan that erases all disks",
		}, h.Now)
	}
	status.Erased = false
	return nil
}

// resetLabels undoes what the tenant wrote, and drops what names the customer or its clusters.
func (h HandOver) resetLabels(machine *v1.Machine) {
	labels := map[string]string{}
	maps.Copy(labels, machine.GetLabels())
	for _, label := range machine.GetStatus().GetTenantLabels() {
		delete(labels, label.GetKey())
		if label.SiteValue != nil {
			labels[label.GetKey()] = label.GetSiteValue()
		}
	}
	names := wordsPattern(append([]string{h.Before.GetSpec().GetCustomerId()}, h.OldClusters...))
	maps.DeleteFunc(labels, func(key, value string) bool {
		old, had := h.Before.GetLabels()[key]
		justSet := value == machine.GetLabels()[key] && (!had || old != value)
		// Without its provider label, the machine would be another provider's.
		return !justSet && key != "provider" && (names.MatchString(key) || names.MatchString(value))
	})
	machine.Labels = labels
	machine.Status.TenantLabels = nil
}

// wordsPattern matches any of some names, where it is not part of a longer word.
func wordsPattern(names []string) *regexp.Regexp {
	for i, name := range names {
		names[i] = regexp.QuoteMeta(name)
	}
	return regexp.MustCompile(`(?i)(^|[^\pL\pN])(` + strings.Join(names, "|") + `)($|[^\pL\pN])`)
}

func (h HandOver) leaveClusters(machine *v1.Machine) {
	status := machine.GetStatus()
	if slices.Contains(h.OldClusters, ClusterOf(h.Before)) {
		status.ClusterId = ""
		DropConditions(status, providers.InCustomerCluster, providers.Drained)
		if status.GetPhase() == v1.MachineStatus_IN_SERVICE {
			status.Phase = v1.MachineStatus_READY
		}
	}
	if slices.Contains(h.OldClusters, machine.GetSpec().GetTargetClusterRef()) {
		machine.Spec.TargetClusterRef = ""
	}
}

// WarnOfHandOver says what a new spec would leave on a stored machine's disks, or returns "".
func WarnOfHandOver(stored, wanted *v1.Machine) string {
	old := stored.GetSpec().GetCustomerId()
	if old == "" || old == wanted.GetSpec().GetCustomerId() || stored.GetStatus().GetErased() {
		return ""
	}
	return fmt.Sprintf("it leaves customer %s, and its disks have not been erased", old)
}
