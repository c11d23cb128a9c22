package redfish

import (
	"encoding/json"
	"errors"
	"fmt"
	"html"
	"net/http"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
)

// idrac is Dell's manager. On most of its firmware the override Cd means a built-in drive, and the virtual one is
// chosen by the iDRAC's own ServerBoot settings. The zero value is some other BMC.
type idrac struct {
	ID string
	// Model begins with the server's generation, as in "15G Monolithic".
	Model   string
	Actions struct{ Oem map[string]json.RawMessage }
	Links   struct {
		Oem struct {
			Dell struct{ DellAttributes []link }
		}
	}
}

// serverBoot is an iDRAC's choice of the first boot device.
type serverBoot struct {
	Device string `json:"ServerBoot.1.FirstBootDevice"`
	Once   string `json:"ServerBoot.1.BootOnce"`
}

var (
	virtualCDOnce = serverBoot{Device: "VCD-DVD", Once: "Enabled"}
	normalBoot    = serverBoot{Device: "Normal", Once: "Enabled"}
)

type dellAttributes struct{ Attributes serverBoot }

func (s session) idrac(sys system) (idrac, error) {
	if len(sys.Links.ManagedBy) == 0 {
		return idrac{}, nil
	}
	at := sys.Links.ManagedBy[0].Path
	// A server that is sold under another name keeps the manager's.
	if !strings.HasPrefix(sys.Manufacturer, "Dell") && !strings.Contains(at, "iDRAC") {
		return idrac{}, nil
	}
	dell, _, err := get[idrac](s, at)
	if isWithheld(err) {
		return idrac{}, nil
	}
	return dell, err
}

// isWithheld reports whether a resource is not there, or not for this account.
func isWithheld(err error) bool {
	return httpStatus(err) == http.StatusNotFound || httpStatus(err) == http.StatusForbidden
}

// attributesPath is "" for an iDRAC 8, and for an early 9.
func (d idrac) attributesPath() string {
	for _, attributes := range d.Links.Oem.Dell.DellAttributes {
		if path.Base(attributes.Path) == d.ID {
			return attributes.Path
		}
	}
	return ""
}

// importPath finds the action by the end of its name, since the rest differs between firmwares.
func (d idrac) importPath() string {
	for name, text := range d.Actions.Oem {
		if !strings.HasSuffix(name, ".ImportSystemConfiguration") {
			continue
		}
		var found action
		if err := json.Unmarshal(text, &found); err == nil {
			return found.Target
		}
	}
	return ""
}

func (d idrac) hasOwnCall() bool { return d.attributesPath() != "" || d.importPath() != "" }

// bootable leaves an iDRAC 10, which came with the 17th generation, the one drive that it can boot.
func (d idrac) bootable(drives []string) []string {
	digits, _, _ := strings.Cut(d.Model, "G")
	generation, _ := strconv.Atoi(digits) // 0 if it does not say
	first := slices.IndexFunc(drives, func(at string) bool { return path.Base(at) == "1" })
	if generation < 17 || first < 0 {
		return drives
	}
	return []string{drives[first]}
}

func (s session) bootDellCD(sys system, dell idrac) error {
	// An override that is still pending would compete for the same boot.
	if sys.Boot.isSet() || s.newMode(sys) != "" {
		if err := s.setOverride(sys, noDevice, "Disabled"); err != nil {
			return err
		}
	}
	current, err := s.serverBoot(dell)
	if err != nil {
		return err
	}
	if current == virtualCDOnce {
		return nil
	}
	err = s.setServerBoot(sys, dell, current, virtualCDOnce)
	if !isRefusal(err) {
		return err
	}
	const advice = "check that the account may configure the iDRAC, or add ?cd=Cd to spec.bmc_endpoint"
	err = fmt.Errorf("boot from the virtual CD: %w; %s", err, advice)
	if isCertain(err) && sys.PowerState == "Off" {
		return providers.Permanent(err)
	}
	return err
}

// cancelDellCD takes back a boot from the virtual CD that has not happened yet.
func (s session) cancelDellCD(sys system, dell idrac) error {
	if !dell.hasOwnCall() {
		return nil
	}
	current, err := s.serverBoot(dell)
	if err != nil {
		return err
	}
	pending := current == virtualCDOnce
	if current.Device == "" {
		// The setting cannot be read. It can matter only while there is something to boot.
		pending, err = s.hasMountedISO(sys)
		if err != nil {
			return err
		}
	}
	if !pending {
		return nil
	}
	if err := s.setServerBoot(sys, dell, current, normalBoot); err != nil {
		return fmt.Errorf("taking back the boot from the virtual CD: %w", err)
	}
	return nil
}

func (s session) hasMountedISO(sys system) (bool, error) {
	paths, err := s.drivePaths(sys)
	if errors.Is(err, errNoneListed) || (isRefusal(err) && httpStatus(err) < 500) {
		return false, nil // as without a licence for virtual media
	}
	if err != nil {
		return false, err
	}
	for _, at := range paths {
		d, err := s.drive(at)
		if isRefusal(err) && httpStatus(err) < 500 {
			continue
		}
		if err != nil {
			return false, err
		}
		if d.takesISO() && d.Inserted {
			return true, nil
		}
	}
	return false, nil
}

// serverBoot returns the zero value where the setting cannot be read.
func (s session) serverBoot(dell idrac) (serverBoot, error) {
	if dell.attributesPath() == "" {
		return serverBoot{}, nil
	}
	got, _, err := get[dellAttributes](s, dell.attributesPath())
	if isWithheld(err) {
		return serverBoot{}, nil
	}
	return got.Attributes, err
}

// setServerBoot prefers the attributes, which need no job and can be read back.
func (s session) setServerBoot(sys system, dell idrac, current, want serverBoot) error {
	if current.Device == "" {
		return s.importServerBoot(sys, dell, want)
	}
	err := patch(s, dell.attributesPath(), dellAttributes{want})
	if isRefusal(err) && dell.importPath() != "" {
		err = s.importServerBoot(sys, dell, want)
	}
	if err != nil {
		return err
	}
	kept, err := loop.Poll(s.ctx, time.Second, func() (_ bool, err error) {
		current, err = s.serverBoot(dell)
		return current == want, err
	})
	if err != nil {
		return err
	}
	if kept {
		return nil
	}
	return fmt.Errorf("%w: ServerBoot reads %s, with BootOnce %s; check the iDRAC's pending jobs",
		providers.ErrOverrideIgnored, current.Device, current.Once)
}

// profileImport is a request to import a Server Configuration Profile.
type profileImport struct {
	ImportBuffer string
	// HostPowerState is what the job leaves the host in. It is On unless it is named.
	HostPowerState  string
	ShareParameters struct{ Target any }
}

// serverBootProfile has no space between its elements, which would fail the job.
const serverBootProfile = `<SystemConfiguration><Component FQDD="%s">` +
	`<Attribute Name="ServerBoot.1#BootOnce">%s</Attribute><Attribute Name="ServerBoot.1#FirstBootDevice">%s</Attribute>` +
	`</Component></SystemConfiguration>`

// otherJob matches the refusals of an iDRAC that has changes pending, or a job running.
var otherJob = regexp.MustCompile(`LC068|RAC0679`)

// importServerBoot imports the iDRAC's own settings alone, which apply at once and with no restart. The shutdown
// type NoReboot is not named, since it parks even such a job until the next boot.
func (s session) importServerBoot(sys system, dell idrac, want serverBoot) error {
	if dell.importPath() == "" {
		return errors.New("it shows no ServerBoot settings; check that the account may configure the iDRAC")
	}
	if sys.PowerState != "On" && sys.PowerState != "Off" {
		return fmt.Errorf("it gives the power state as %q, which an import might change", sys.PowerState)
	}
	request := profileImport{
		ImportBuffer:   fmt.Sprintf(serverBootProfile, html.EscapeString(dell.ID), want.Once, want.Device),
		HostPowerState: sys.PowerState,
	}
	// Older firmware takes one target, and newer a list.
	request.ShareParameters.Target = "ALL"
	err := s.runImport(dell.importPath(), request)
	if httpStatus(err) == http.StatusBadRequest && !otherJob.MatchString(err.Error()) {
		request.ShareParameters.Target = []string{"ALL"}
		err = s.runImport(dell.importPath(), request)
	}
	if err != nil && otherJob.MatchString(err.Error()) {
		return errors.New("it has another configuration job pending or running; wait for that, or delete it from the iDRAC's job queue")
	}
	return err
}

func (s session) runImport(at string, request profileImport) error {
	body, err := json.Marshal(request)
	if err != nil {
		return err
	}
	resp, err := s.request(http.MethodPost, at, body, "")
	if err != nil {
		return err
	}
	resp.Body.Close()
	job, err := resp.Location()
	if err != nil {
		return nil // it was done at once
	}
	return s.awaitImport(job.RequestURI())
}

// awaitImport is stricter than awaitTask, since the job's outcome may be all that can be read back.
func (s session) awaitImport(at string) error {
	var job struct {
		TaskState, TaskStatus string
		Messages              []struct{ Message string }
	}
	missing := 0
	ended, err := loop.Poll(s.ctx, 3*time.Minute, func() (bool, error) {
		resp, err := s.request(http.MethodGet, at, nil, "")
		if httpStatus(err) == http.StatusNotFound && missing < 5 {
			missing++ // an iDRAC may not find a job that it has just made
			return false, nil
		}
		if err != nil {
			return false, err
		}
		defer resp.Body.Close()
		job.TaskState = ""
		_ = json.NewDecoder(resp.Body).Decode(&job) // a monitor may have no body
		if job.TaskState == "" {
			return resp.StatusCode != http.StatusAccepted, nil
		}
		return slices.Contains([]string{"Completed", "Exception", "Killed", "Cancelled"}, job.TaskState), nil
	})
	if err != nil {
		return err
	}
	if !ended {
		return fmt.Errorf("its job %s has not ended; check the iDRAC's job queue", at)
	}
	said := fmt.Sprint(job.Messages)
	if strings.Contains(said, "No changes") {
		return nil
	}
	stopped := job.TaskState != "" && job.TaskState != "Completed"
	if stopped || job.TaskStatus == "Critical" || strings.Contains(said, "completed with errors") {
		return fmt.Errorf("%w: its job %s failed: %s", providers.ErrOverrideIgnored, at, said)
	}
	return nil
}
