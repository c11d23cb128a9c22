package scaleway

import (
	"context"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/scaleway/scaleway-sdk-go/api/baremetal/v1"
	iam "github.com/scaleway/scaleway-sdk-go/api/iam/v1alpha1"

	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/providertest"
)

// preparation changes a machine or its cloud before a test.
type preparation func(*providertest.Subject, *cloud)

func image(name string) preparation {
	return func(s *providertest.Subject, _ *cloud) { s.Image = name }
}

func times(n int, request string, instead answer) preparation {
	return func(_ *providertest.Subject, c *cloud) { c.times(n, request, instead) }
}

// watchedJob notes whether the OS was given up.
type watchedJob struct {
	*providertest.Job
	overwrote bool
}

func (j *watchedJob) OverwritingOS(ctx context.Context) error {
	j.overwrote = true
	return j.Job.OverwritingOS(ctx)
}

func TestInstall(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		prepare preparation
		user    string
	}{
		"Ubuntu":              {image("ubuntu-22.04"), "ubuntu"},
		"a name of two words": {image("rocky-linux-9"), "root"},
		"a mapped image":      {image("ours"), "root"},
		"a rate limit": {times(1, "POST /install", func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
			w.Header().Set("Retry-After", "1")
			refuse(w, http.StatusTooManyRequests, "")
		}), "ubuntu"},
		"orders that are lost":       {times(4, "POST /install", badGateway), "ubuntu"},
		"a reply that is lost":       {times(1, "POST /install", loseReply), "ubuntu"},
		"a refusal that passes":      {times(2, "POST /install", saying(http.StatusBadRequest, "not yet")), "ubuntu"},
		"no list of systems":         {times(2, "GET /os", badGateway), "ubuntu"},
		"no list of keys":            {times(2, "GET /ssh-keys", badGateway), "ubuntu"},
		"lost replies to a new key":  {times(2, "POST /ssh-keys", loseReply), "ubuntu"},
		"a deletion that is dropped": {times(1, "DELETE ", badGateway), "ubuntu"},
		"an own key with a comment": {func(s *providertest.Subject, c *cloud) {
			s.Site.Credentials[1].PublicKey = ownKey + " ours"
			c.keys = []*iam.SSHKey{{ID: "earlier", PublicKey: ownKey}}
		}, "ubuntu"},
		"an earlier install of the same system": {func(_ *providertest.Subject, c *cloud) {
			c.server.Install = &baremetal.ServerInstall{
				OsID: "ubuntu", SSHKeyIDs: []string{"old"}, Status: baremetal.ServerInstallStatusCompleted,
			}
		}, "ubuntu"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, backend := newCloud(t)
			c.prepare(&s, backend)
			installed, err := open(t, s).Imaging.Install(bounded(t), providertest.NewJob(), providers.Installation{ImageID: s.Image})
			if err != nil || s.Installs() != 1 {
				t.Fatalf("%d installations, and %v", s.Installs(), err)
			}
			if installed.SSHUser != c.user {
				t.Errorf("the user is %q, and Scaleway made %q", installed.SSHUser, c.user)
			}
			if len(backend.keys) != 1 || backend.keys[0].PublicKey != ownKey {
				t.Fatalf("the project is left with %d keys", len(backend.keys))
			}
			if !slices.Contains(backend.server.Install.SSHKeyIDs, backend.keys[0].ID) {
				t.Error("the server did not get metalrun's key")
			}
		})
	}
}

func TestWhatCannotWorkIsRefusedBeforeTheWipe(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		prepare preparation
		want    string
	}{
		"an unknown image": {image("plan9"), "can have debian-12, ubuntu-22.04, rocky-linux-9"},
		"Windows":          {image("windows-2022"), "needs a password"},
		"ESXi":             {image("esxi-7.0u3c"), "needs a password"},
		"Proxmox":          {image("proxmox-ve"), "needs a password"},
		"a custom install": {image("custom"), "takes no SSH key"},
		"an unfit system":  {image("centos-7"), "does not run on"},
		"a barred system":  {image("oracle-linux-8"), "may not install"},
		"a long host name": {func(s *providertest.Subject, _ *cloud) { s.Machine.MachineId = strings.Repeat("m", 64) }, "spec.hostname"},
		"an empty label":   {func(s *providertest.Subject, _ *cloud) { s.Machine.Spec.Hostname = "a..b" }, "spec.hostname"},
		"a locked server":  {func(_ *providertest.Subject, c *cloud) { c.server.Status = baremetal.ServerStatusLocked }, "locked"},
		"a deleted server": {func(_ *providertest.Subject, c *cloud) { c.deleted = true }, "spec.provider_id"},
		"rescue mode":      {func(_ *providertest.Subject, c *cloud) { c.server.BootType = baremetal.ServerBootTypeRescue }, "rescue mode"},
		"a wrong key":      {func(s *providertest.Subject, _ *cloud) { s.Site.Credentials[0].Password = serverID }, "check credential key"},
		"a malformed key": {func(s *providertest.Subject, _ *cloud) {
			s.Site.Credentials[0].Password = "planted"
		}, "secret key as its password"},
		"a disabled SSH key": {func(_ *providertest.Subject, c *cloud) {
			c.keys = []*iam.SSHKey{{ID: "earlier", PublicKey: ownKey, Disabled: true}}
		}, "disabled"},
		"no sight of SSH keys": {times(2, "GET /ssh-keys", refusing(http.StatusForbidden, "permissions_denied")), "permissions"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, backend := newCloud(t)
			c.prepare(&s, backend)
			wantRefusal := func(err error) {
				t.Helper()
				text := fmt.Sprint(err)
				if !providers.IsPermanent(err) || !strings.Contains(text, c.want) || strings.Contains(text, "planted") {
					t.Fatalf("want a Permanent error with %q, and got %v", c.want, err)
				}
			}
			imaging := open(t, s).Imaging
			request := providers.Installation{ImageID: s.Image}
			job := &watchedJob{Job: providertest.NewJob()}
			_, err := imaging.Install(bounded(t), job, request)
			wantRefusal(err)
			wantRefusal(imaging.(*server).CheckInstall(bounded(t), request))
			if s.Installs() != 0 || job.overwrote || backend.made != 0 {
				t.Errorf("%d installations and %d new keys; the OS was given up: %v", s.Installs(), backend.made, job.overwrote)
			}
		})
	}
}

func TestARefusedOrderEndsTheStepAndLeavesNoMarker(t *testing.T) {
	t.Parallel()
	for want, instead := range map[string]answer{
		"permissions":    refusing(http.StatusForbidden, "permissions_denied"),
		"not to my mind": saying(http.StatusBadRequest, "not to my mind"),
	} {
		t.Run(want, func(t *testing.T) {
			t.Parallel()
			s, backend := newCloud(t)
			backend.times(1000, "POST /install", instead)
			_, err := open(t, s).Imaging.Install(bounded(t), providertest.NewJob(), providers.Installation{ImageID: s.Image})
			if !providers.IsPermanent(err) || !strings.Contains(fmt.Sprint(err), want) || s.Installs() != 0 || len(backend.keys) != 1 {
				t.Fatalf("%v, with %d installations and %d keys", err, s.Installs(), len(backend.keys))
			}
		})
	}
}

func TestAFailedInstallationMayBeTriedAgain(t *testing.T) {
	t.Parallel()
	s, backend := newCloud(t)
	backend.times(1, "POST /install", func(w http.ResponseWriter, r *http.Request, usual http.Handler) {
		usual.ServeHTTP(w, r)
		backend.next = []func(){func() { backend.server.Install.Status = baremetal.ServerInstallStatusError }}
	})
	_, err := open(t, s).Imaging.Install(bounded(t), providertest.NewJob(), providers.Installation{ImageID: s.Image})
	if providers.IsPermanent(err) || !strings.Contains(fmt.Sprint(err), "ended as error") || s.Installs() != 1 {
		t.Fatalf("%v, with %d installations", err, s.Installs())
	}
}

// Scaleway may drop a deleted key from the server's list, and the marker is deleted at the end.
func TestAFinishedJobNeedsNoMarker(t *testing.T) {
	t.Parallel()
	s, backend := newCloud(t)
	backend.times(1, "DELETE ", func(w http.ResponseWriter, r *http.Request, usual http.Handler) {
		usual.ServeHTTP(w, r)
		backend.server.Install.SSHKeyIDs = []string{backend.keys[0].ID}
	})
	job := providertest.NewJob()
	for range 2 {
		installed, err := open(t, s).Imaging.Install(bounded(t), job, providers.Installation{ImageID: s.Image})
		if err != nil || s.Installs() != 1 || installed.SSHUser != "ubuntu" {
			t.Fatalf("%+v and %v, with %d installations", installed, err, s.Installs())
		}
	}
}

func TestACheckThatPassesChangesNothing(t *testing.T) {
	t.Parallel()
	s, backend := newCloud(t)
	err := open(t, s).Imaging.(*server).CheckInstall(t.Context(), providers.Installation{ImageID: s.Image})
	if err != nil || s.Installs() != 0 || backend.made != 0 {
		t.Fatalf("%v, with %d installations and %d new keys", err, s.Installs(), backend.made)
	}
}

// haltingJob has an OS that shuts down when it is asked to.
type haltingJob struct {
	watchedJob
	halt func()
}

func (j *haltingJob) ShutDown(context.Context, providers.Power) error {
	j.halt()
	return nil
}

func TestTheOldOSIsShutDownBeforeTheOrder(t *testing.T) {
	t.Parallel()
	const ready, stopped = baremetal.ServerStatusReady, baremetal.ServerStatusStopped
	for name, c := range map[string]struct {
		before, halted baremetal.ServerStatus
		prepare        preparation
		want           string
	}{
		"the status stays":       {ready, ready, image("ubuntu-22.04"), "halt"},
		"the status follows":     {ready, stopped, image("ubuntu-22.04"), "halt"},
		"orders that are lost":   {ready, ready, times(2, "POST /install", badGateway), "halt"},
		"no order while stopped": {ready, stopped, times(1, "POST /install", saying(http.StatusBadRequest, "stopped")), "halt start"},
		"a server that is off":   {stopped, stopped, image("ubuntu-22.04"), ""},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, backend := newCloud(t)
			backend.server.Status = c.before
			c.prepare(&s, backend)
			job := &haltingJob{watchedJob: watchedJob{Job: providertest.NewJob()}}
			job.halt = func() {
				// By these a step that ends now knows to restore the power.
				if s.Installs() > 0 || job.overwrote || !providers.CutPower(job) || providers.PoweredOn(job) {
					t.Errorf("it is asked too late, or with the checkpoints %v", job.Checkpoints)
				}
				backend.mu.Lock()
				defer backend.mu.Unlock()
				backend.history = append(backend.history, "halt")
				backend.server.Status = c.halted
			}
			_, err := open(t, s).Imaging.Install(bounded(t), job, providers.Installation{ImageID: s.Image})
			if got := strings.Join(backend.history, " "); err != nil || s.Installs() != 1 || got != c.want || !providers.PoweredOn(job) {
				t.Errorf("%v, with %d installations, after %q", err, s.Installs(), got)
			}
		})
	}
}

func TestAnOSIsNotShutDownForAnOrderThatCannotWork(t *testing.T) {
	t.Parallel()
	s, _ := newCloud(t)
	job := &haltingJob{watchedJob: watchedJob{Job: providertest.NewJob()}, halt: func() { t.Error("it was shut down") }}
	if _, err := open(t, s).Imaging.Install(bounded(t), job, providers.Installation{ImageID: "plan9"}); !providers.IsPermanent(err) {
		t.Error(err)
	}
}
